// Settings from the environment (section 12) and the folder of keys (section 10).
import { createPrivateKey, createPublicKey } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

const NAME = /^[^\u0000-\u001f\u007f-\u009f\u2028-\u202e\u2066-\u2069]{1,128}$/u;
const Z85_KEY = /^[0-9a-zA-Z.\-:+=^!/*?&<>()[\]{}@%$#]{40}$/;
const HEX_KEY = /^[0-9a-f]{64}$/i;

/** Throws an Error that names the setting at fault. */
export function readSettings(env) {
  function read(name, expected, isValid, fallback) {
    const value = env[`RELAYMARKET_${name}`] || fallback; // an empty variable is unset
    if (!value || !isValid(value)) throw new Error(`RELAYMARKET_${name} must be ${expected}`);
    return value;
  }
  const isSnr = (text) => parseFloat(text) === +text && (+text === 0 || (+text >= 1e-30 && +text <= 1e30));
  const snr = (name) => Number(read(name, "0, or a number from 1e-30 to 1e30", isSnr));

  const name = read("NAME", "1 to 128 characters, without control characters", (text) => NAME.test(text));
  return {
    name,
    address: read("CONNECT", "an address such as tcp://127.0.0.1:5555", (text) => /^tcp:\/\/.+:\d+$/.test(text)),
    a: snr("A"),
    b: snr("B"),
    patience: Number(read("PATIENCE", "a number of seconds above 0", (text) => +text > 0, "60")),
    negotiate: /^(1|true)$/i.test(read("NEGOTIATE", "1 or 0", (text) => /^(0|1|true|false)$/i.test(text), "0")),
    keys: env.RELAYMARKET_KEYS ? readKeys(env.RELAYMARKET_KEYS, name) : null,
  };
}

function readKeys(folder, name) {
  // File names are escaped, so a user's file is found by the name inside it.
  const own = readdirSync(folder)
    .filter((file) => file.endsWith(".key"))
    .map((file) => readKeyFile(join(folder, file), "relaymarket-secret-key"))
    .find((key) => key?.name === name);
  if (!own || !Z85_KEY.test(own.curve_secret) || !HEX_KEY.test(own.signing_seed)) {
    throw new Error(`${folder} has no valid .key file for ${name}`);
  }
  const relay = readKeyFile(join(folder, "relay.pub"), "relaymarket-public-key");
  if (!relay) throw new Error(`${folder} has no valid relay.pub`);

  const base64 = (hex) => Buffer.from(hex, "hex").toString("base64url");
  const jwk = (x, d) => ({ format: "jwk", key: { kty: "OKP", crv: "Ed25519", x: base64(x), d: d && base64(d) } });
  return {
    curve: { curveServerKey: relay.curve, curvePublicKey: own.curve, curveSecretKey: own.curve_secret },
    signing: createPrivateKey(jwk(own.signing, own.signing_seed)),
    relaySigning: createPublicKey(jwk(relay.signing)),
  };
}

/** Returns null for a file that is unreadable or invalid, as someone else's may be. */
function readKeyFile(path, format) {
  try {
    const key = JSON.parse(readFileSync(path, "utf8"));
    const valid = key.format === format && key.version === 1 && Z85_KEY.test(key.curve) && HEX_KEY.test(key.signing);
    return valid ? key : null;
  } catch {
    return null;
  }
}
