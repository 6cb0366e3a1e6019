// A user's part in the rounds: report, judge, and record the settlement (section 5).
import { createHash, randomBytes } from "node:crypto";
import { demand, firstFailure, idealPower } from "./checks.mjs";
import { pack, signed } from "./wire.mjs";

const RECALLS_AT_ONCE = 50; // well within the rate limit of section 9
const MAX_STEPS = 20; // of a negotiation: section 21

const keyOf = ({ run, restart, round }) => `${run}/${restart}/${round}`;

export class Rounds {
  stamp = {}; // the run and restart of WELCOME, and the latest round opened under them
  latest = null; // the report in that round, unless it was a PASS
  unsettled = new Map(); // reports, by stamp
  settled = null; // the SETTLE of the latest round whose book had this user
  rejectedAny = false;
  provesCharges = false; // whether the extension of section 15 is in use on this connection

  constructor(settings, send, log) {
    Object.assign(this, { settings, send, log });
  }

  isCurrent({ run, restart }) {
    return run === this.stamp.run && restart === this.stamp.restart;
  }

  onWelcome({ run, restart, extensions = [] }) {
    this.provesCharges = extensions.includes("provable-charges");
    if (this.isCurrent({ run, restart })) return; // the open round may go on
    if (run !== this.stamp.run) {
      this.unsettled.clear();
      this.settled = null;
    }
    this.stamp = { run, restart, round: 0 };
    this.latest = null;
  }

  onOpen(open) {
    if (open.round < this.stamp.round) return; // U-stale
    if (open.round > this.stamp.round) this.latest = null; // U-next-round
    this.stamp = { ...this.stamp, round: open.round };
    if (this.settled && open.round <= this.settled.round) {
      return this.send(pack("pass", this.stamp)); // U-settled
    }
    this.latest ??= this.unsettled.get(keyOf(open)) ?? this.newReport(open); // U-one-report
    this.send(this.latest.frame); // U-report
  }

  newReport(open) {
    const { name, a, b, keys, negotiate } = this.settings;
    const { stamp } = this;
    const fields = { ...stamp, name, ...(negotiate ? {} : { a, b }), salt: randomBytes(16) }; // U-salt, U-bid
    const secret = this.provesCharges ? randomBytes(16) : null;
    if (secret) fields.secret_hash = createHash("sha256").update(secret).digest(); // U-secret-hash
    const body = pack(negotiate ? "bid" : "report", fields);
    const frame = keys ? signed(body, keys) : body; // U-sign
    const dueAt = performance.now() + 2 * open.deadline * 1000;
    const report = { stamp, open, a, b, body, frame, secret, dueAt, step: 0 };
    this.unsettled.set(keyOf(stamp), report);
    return report;
  }

  onQuote({ round, step, quotes }) {
    const report = this.latest;
    if (round !== report?.stamp.round || !report.open.negotiate) return; // U-stale
    if (step <= report.step || step > MAX_STEPS) return; // U-steps
    report.step = step;
    report.dueAt = performance.now() + 2 * report.open.deadline * 1000;
    const powers = quotes.map(([price, k]) => demand(report.a, report.b, price, k, report.open.budget));
    this.send(pack("demand", { ...report.stamp, step, powers })); // U-demand
  }

  /** Takes a PRICE or a GRANT, and gives the verdict once both are here (U-verdict). */
  onOffer(message) {
    const report = this.latest;
    if (message.round !== report?.stamp.round) return; // U-stale
    if (report[message.type]) return; // U-one-verdict
    report[message.type] = message;
    if (!report.price || !report.grant) return;

    const previous = this.settled?.round === message.round - 1 ? this.settled : null;
    const failure = firstFailure(report, previous);
    report.accepted = !failure; // U-accept
    const proof = report.accepted && report.secret ? { secret: report.secret } : {}; // U-reveal
    this.send(pack("verdict", { ...report.stamp, accepted: report.accepted, ...proof, ...failure })); // U-reason
    if (failure) {
      this.rejectedAny = true;
      this.log(`round ${message.round}: rejected under ${failure.rule}: ${failure.reason}`);
    }
  }

  onSettle(settle) {
    const report = this.unsettled.get(keyOf(settle));
    if (!report) return;
    this.unsettled.delete(keyOf(settle));
    const { round, price, k, grant, payment, verdict } = settle;
    if (verdict === "absent" || verdict === "unknown") return this.log(`round ${round}: the report is ${verdict}`);
    if (!this.settled || round > this.settled.round) this.settled = settle;

    const agreed = report.accepted && grant === report.grant.grant && payment === report.grant.payment;
    if (verdict === "accepted" && !agreed) this.log(`round ${round}: settled on terms that this user did not accept`);
    const { a, b } = report;
    const ideal = idealPower(a, b, price, report.open.budget);
    console.log(JSON.stringify({ round, price, k, name: this.settings.name, a, b, ideal, grant, payment, verdict }));
  }

  /** A report is overdue once a later round has opened, or both of its deadlines have passed. */
  recall({ overdueOnly = false } = {}) {
    const reports = [...this.unsettled.values()].filter(
      (report) => !overdueOnly || report !== this.latest || performance.now() > report.dueAt,
    );
    for (const { stamp } of reports.slice(-RECALLS_AT_ONCE)) this.send(pack("recall", stamp));
  }
}
