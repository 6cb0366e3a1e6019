// Messages to and from bytes (sections 2, 3 and 10).
import { sign, verify } from "node:crypto";
import { decode, encode } from "@msgpack/msgpack";

const MAX_BYTES = 16384;
const SIGNING_PREFIX = Buffer.from("relaymarket/1\0");
const utf8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

// Each type is a test of a value. Integers are read as BigInt, because a float is not a count.
const real = (low, high) => (v) => ["number", "bigint"].includes(typeof v) && Number(v) >= low && Number(v) <= high;
const count = (low) => (v) => typeof v === "bigint" && v >= low && v <= Number.MAX_SAFE_INTEGER;
const text = (pattern) => (v) => typeof v === "string" && pattern.test(v);
const bytes = (low, high = low) => (v) => v instanceof Uint8Array && v.length >= low && v.length <= high;
const flag = (v) => typeof v === "boolean";
const optional = (test) => (v) => v === undefined || test(v);
const amount = real(0, 1e100);
const seconds = real(Number.MIN_VALUE, 86400);
const names = (v) => Array.isArray(v) && v.length <= 16 && v.every(text(/^.{0,32}$/su));
const isQuote = (v) => Array.isArray(v) && v.length === 2 && amount(v[0]) && real(0, 1)(v[1]);
const quotes = (v) => Array.isArray(v) && v.length >= 1 && v.length <= 128 && v.every(isQuote);

const STAMP = { run: text(/^[0-9a-f]{32}$/), restart: count(0), round: count(0) };
const TERMS = {
  budget: real(1e-30, 1e30),
  policy: text(/^(optimal|clearing|fixed|multiple)$/),
  policy_value: real(0, 1e30),
  reprice_every: count(1),
  negotiate: optional(flag),
};
const MESSAGES = {
  welcome: { ...STAMP, ping: seconds, extensions: optional(names) },
  open: { ...STAMP, ...TERMS, deadline: seconds },
  quote: { ...STAMP, step: count(0), quotes },
  price: {
    ...STAMP,
    ...TERMS,
    held: flag,
    price: amount,
    clearing_price: amount,
    k: real(0, 1),
    allocated: amount,
    size: count(0),
    commitment: bytes(32),
    previous_seal: optional(bytes(32)),
  },
  grant: { ...STAMP, grant: amount, payment: amount, index: count(0), proof: bytes(0, 1024) },
  settle: {
    ...STAMP,
    verdict: text(/^(accepted|rejected|silent|absent|unknown)$/),
    price: amount,
    k: amount,
    grant: amount,
    payment: amount,
  },
  pong: STAMP,
  end: STAMP,
  error: { code: text(/^.{0,32}$/su), reason: text(/^.{0,1000}$/su) },
  signed: { body: bytes(0, MAX_BYTES), signature: bytes(64) },
};

/**
 * Decodes one map. The library reads 1.0 as it reads 1, and lets bad UTF-8 through. So each key is decoded as
 * "OFFSET name", where OFFSET is that of its value, whose first byte gives the format.
 */
function readMap(frame) {
  if (!(frame[0] >> 4 === 0x8 || frame[0] === 0xde || frame[0] === 0xdf)) throw new Error("not a map");
  const map = decode(frame, {
    rawStrings: true,
    maxArrayLength: frame.length,
    keyDecoder: {
      canBeCached: () => true,
      decode: (all, start, length) => `${start + length} ${utf8.decode(all.subarray(start, start + length))}`,
    },
    // An unknown field may hold any key and any extension type: U-unknown-fields.
    mapKeyConverter: (key) => (typeof key === "string" ? key : ""),
    extensionCodec: { decode: () => null },
  });
  const fields = new Map();
  for (const [key, value] of Object.entries(map)) {
    if (!key) throw new Error("a key is not a string");
    const name = key.slice(key.indexOf(" ") + 1);
    const format = frame[parseInt(key)];
    const isText = format >> 5 === 0b101 || (format >= 0xd9 && format <= 0xdb);
    const isInteger = typeof value === "number" && format !== 0xca && format !== 0xcb;
    fields.set(name, isText ? utf8.decode(value) : isInteger ? BigInt(value) : value);
  }
  return fields;
}

/** Inside an array, the library gives text as bytes. */
const asText = (item) => (item instanceof Uint8Array ? utf8.decode(item) : item);

function readMessage(frame) {
  if (frame.length > MAX_BYTES) throw new Error("too large");
  const fields = readMap(frame);
  const type = fields.get("type");
  // U-version. A relay of another version can still tell this user to give up.
  const refusal = type === "error" && fields.get("code") === "version" && count(0)(fields.get("version"));
  if (fields.get("version") !== 1n && !refusal) throw new Error("not version 1");
  if (typeof type !== "string" || !Object.hasOwn(MESSAGES, type)) throw new Error("bad type");

  const message = { type };
  for (const [name, isValid] of Object.entries(MESSAGES[type])) {
    const found = fields.get(name);
    const value = Array.isArray(found) ? found.map(asText) : found;
    if (!isValid(value)) throw new Error(`bad ${name} in ${type}`);
    message[name] = typeof value === "bigint" ? Number(value) : value; // U-encodings
  }
  return message;
}

/**
 * Returns the message in `frames`, or throws if it is malformed. With keys, a PRICE that is bare or badly signed
 * is not malformed: it comes back marked `forged`, so that its grant is rejected (U-check-signature).
 */
export function unpack(frames, keys) {
  if (frames.length !== 1) throw new Error("several frames");
  const message = readMessage(frames[0]);
  if (message.type === "price") return { ...message, forged: Boolean(keys) };
  if (message.type !== "signed") return message;

  if (!keys) throw new Error("signed, in a market without keys");
  const price = readMessage(message.body);
  if (price.type !== "price") throw new Error("signed, but not a price");
  const valid = verify(null, Buffer.concat([SIGNING_PREFIX, message.body]), keys.relaySigning, message.signature);
  return { ...price, forged: !valid };
}

export const pack = (type, fields) => encode({ version: 1, type, ...fields });

export function signed(body, keys) {
  return pack("signed", { body, signature: sign(null, Buffer.concat([SIGNING_PREFIX, body]), keys.signing) });
}
