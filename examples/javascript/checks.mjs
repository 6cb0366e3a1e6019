// Is a grant fair? The formulas of section 6, the checks of section 7 and the proof of section 8.
import { createHash } from "node:crypto";

const TERMS = ["budget", "policy", "policy_value", "reprice_every", "negotiate"];

const near = (x, y) => Math.abs(x - y) <= 1e-9 * Math.max(x, y); // x ≈ y
const atMost = (x, y) => x <= y || near(x, y); // x ≲ y
const isBuyer = (a, b, price) => a > 0 && b > price;

export function idealPower(a, b, price, budget) {
  if (!isBuyer(a, b, price)) return 0;
  if (price === 0) return budget;
  const root = Math.sqrt(price);
  return Math.min(budget, ((a / b) * (b - price)) / (root * (Math.sqrt(b) + root)));
}

function surplus(a, b, price, power) {
  const x = (b * power) / a;
  return (power * (b - price - price * x)) / (1 + x);
}

/** The least power that gives k times the ideal surplus: the formula for a grant in section 6. */
export function demand(a, b, price, k, budget) {
  const ideal = idealPower(a, b, price, budget);
  if (ideal === 0 || k === 1) return ideal;
  const s = Math.sqrt(price / b);
  const u = (b - price) / (Math.sqrt(b) * (Math.sqrt(b) + Math.sqrt(price)));
  const x = (b * budget) / a;
  const d = surplus(a, b, price, ideal) / a;
  const e = (ideal < budget ? 0 : (u - s * x) ** 2 / (1 + x)) + (1 - k) * d;
  return Math.min(ideal, ((a / b) * 2 * k * d) / (e + 2 * s * u + Math.sqrt(e * (e + 4 * s))));
}

const hash = (tag, ...parts) => createHash("sha256").update(Buffer.concat([Buffer.of(tag), ...parts])).digest();

function isCommitted(body, { grant, payment, index, proof }, { size, commitment }) {
  if (index >= size) return false;
  const amounts = Buffer.alloc(16);
  amounts.writeDoubleBE(grant, 0);
  amounts.writeDoubleBE(payment, 8);
  let node = hash(0, amounts, body);
  let used = 0;
  const sibling = () => proof.subarray(used, (used += 32));
  for (; size > 1; index = Math.floor(index / 2), size = Math.ceil(size / 2)) {
    if (index % 2 === 1) node = hash(1, sibling(), node);
    else if (index + 1 < size) node = hash(1, node, sibling());
  }
  return used === proof.length && node.equals(commitment);
}

function followsPolicy({ round, policy, policy_value, reprice_every, held, price, clearing_price }, previous) {
  if (policy === "fixed" && !near(price, policy_value)) return false;
  if (held) return (round - 1) % reprice_every !== 0 && (!previous || near(price, previous.price)); // U-check-held
  if (policy === "clearing") return near(price, clearing_price);
  if (policy === "optimal") return atMost(clearing_price, price);
  if (policy === "multiple") return atMost(policy_value * clearing_price, price);
  return true;
}

/**
 * Returns the first check that fails, as { rule, reason }, or null if the grant is good.
 * `report` holds the round's OPEN, PRICE and GRANT; `previous` is the previous round's SETTLE, or null.
 */
export function firstFailure(report, previous) {
  const { a, b } = report;
  const { price, clearing_price, k, allocated, budget, policy, policy_value, held, size } = report.price;
  const { grant, payment, index } = report.grant;
  const ideal = idealPower(a, b, price, budget);
  const fail = (rule, facts) => ({ rule, reason: JSON.stringify(facts) });

  // U-check-signature
  if (report.price.forged) return fail("signature", { signed_by_relay: false });
  // U-check-terms
  const term = TERMS.find((name) => report.price[name] !== report.open[name]);
  if (term) return fail("terms", { term, in_open: report.open[term], in_price: report.price[term] });
  // U-check-commitment
  if (!isCommitted(report.body, report.grant, report.price)) return fail("commitment", { index, size, grant, payment });
  // U-check-policy
  if (!followsPolicy(report.price, previous)) {
    return fail("price-policy", { price, policy, policy_value, clearing_price, held, previous_price: previous?.price });
  }
  // U-check-range
  if (!atMost(grant, ideal)) return fail("grant-range", { grant, ideal });
  // U-check-surplus
  if (isBuyer(a, b, price)) {
    const [got, due] = [surplus(a, b, price, grant), k * surplus(a, b, price, ideal)];
    if (!near(got, due)) return fail("surplus", { got, due, k });
  }
  // U-check-payment
  if (!near(payment, price * grant)) return fail("payment", { payment, price, grant });
  // U-check-totals
  const soldOut = report.open.negotiate || (price < clearing_price && near(allocated, budget)); // U-check-agreed
  if (!(atMost(grant, allocated) && atMost(allocated, budget) && (near(k, 1) || soldOut))) {
    return fail("totals", { grant, allocated, budget, k, price, clearing_price });
  }
  return null;
}
