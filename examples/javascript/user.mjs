// A relaymarket user. Section numbers and rule ids in these files are those of docs/protocol.md
// and docs/extensions.md.
import { Link } from "./link.mjs";
import { Rounds } from "./rounds.mjs";
import { readSettings } from "./settings.mjs";
import { pack, unpack } from "./wire.mjs";

const EXIT = { ok: 0, rejected: 1, badSettings: 2, gaveUp: 3 };
const HELLO_EVERY = 1; // seconds, whatever the ping interval: U-hello-again, U-rejoin
const REPLACED_LIMIT = 5; // times in a minute

const now = () => performance.now() / 1000;
const log = (text) => console.error(text);

/** Joins a relay, stays joined and leaves (section 5). What happens in a round is up to Rounds. */
class User {
  state = "joining"; // then "joined", "ending" and "stopped"
  replacedAt = [];

  constructor(settings) {
    this.settings = settings;
    this.rounds = new Rounds(settings, (frame) => this.send(frame), log);
    this.link = new Link(
      settings,
      (frames) => this.receive(frames),
      () => this.rejoin("the connection closed"),
    );
    this.join();
  }

  send(frame) {
    this.sentAt = now();
    this.link.send(frame);
  }

  tickEvery(seconds) {
    clearInterval(this.timer);
    this.timer = setInterval(() => this.tick(), seconds * 1000);
  }

  join() {
    this.state = "joining";
    this.joiningSince = now();
    this.connect();
    this.tickEvery(HELLO_EVERY / 4);
  }

  connect() {
    this.link.open();
    this.connectedAt = now();
    this.hello(); // U-hello
  }

  hello() {
    const { name, negotiate } = this.settings;
    this.send(pack("hello", { name, extensions: ["provable-charges", ...(negotiate ? ["negotiation"] : [])] }));
  }

  rejoin(why) {
    if (this.state === "ending") return this.stop(); // U-end
    if (this.state !== "joined") return;
    log(`${why}; joining again`);
    this.join(); // U-rejoin, U-silence
  }

  tick() {
    const since = (time) => now() - time;
    if (this.state === "joining") {
      const { patience } = this.settings;
      if (since(this.joiningSince) > patience) this.giveUp(`no relay for ${patience} s`);
      else if (since(this.connectedAt) >= 3 * HELLO_EVERY) this.connect();
      else if (since(this.sentAt) >= HELLO_EVERY) this.hello();
    } else if (this.state === "ending") {
      if (since(this.endedAt) >= this.ping) this.stop();
    } else if (since(this.heardAt) >= 3 * this.ping) {
      this.rejoin("the relay is silent");
    } else if (since(this.recalledAt) >= Math.max(this.ping, 1)) {
      this.recalledAt = now();
      this.rounds.recall({ overdueOnly: true }); // U-recall
    }
    if (this.state === "joined" && since(this.sentAt) >= this.ping) {
      this.send(pack("ping", this.rounds.stamp)); // U-ping
    }
  }

  receive(frames) {
    let message;
    try {
      message = unpack(frames, this.settings.keys);
    } catch (error) {
      return log(`ignored a message: ${error.message}`); // U-malformed, U-version
    }
    this.heardAt = now();

    if (message.type === "error") this.onError(message);
    else if (this.state === "joining") {
      if (message.type === "welcome") this.onWelcome(message);
    } else if (message.type === "settle") this.rounds.onSettle(message); // may be of an earlier restart
    else if (this.state === "joined" && this.rounds.isCurrent(message) /* U-stale */) {
      if (message.type === "open") this.rounds.onOpen(message);
      if (message.type === "price" || message.type === "grant") this.rounds.onOffer(message);
      if (message.type === "quote") this.rounds.onQuote(message);
      if (message.type === "end") this.onEnd();
    }
    if (this.state === "ending" && this.rounds.unsettled.size === 0) this.stop();
  }

  onWelcome(welcome) {
    log(`joined run ${welcome.run}, restart ${welcome.restart}`);
    this.state = "joined";
    this.ping = welcome.ping;
    this.tickEvery(Math.min(this.ping, 1) / 4);
    this.rounds.onWelcome(welcome);
    if (this.settings.negotiate && !welcome.extensions?.includes("negotiation")) {
      return this.giveUp("the relay does not negotiate"); // U-same-market
    }
    this.recalledAt = now();
    this.rounds.recall(); // U-recall
  }

  onEnd() {
    this.state = "ending";
    this.endedAt = now();
    this.rounds.recall();
  }

  onError({ code, reason }) {
    log(`the relay says ${JSON.stringify({ code, reason })}`); // as JSON, to escape line breaks
    if (["version", "key", "full"].includes(code)) return this.giveUp("refused"); // U-give-up
    if (code === "replaced") {
      this.replacedAt = [...this.replacedAt.filter((time) => now() - time < 60), now()];
      if (this.replacedAt.length >= REPLACED_LIMIT) return this.giveUp("another user has this name");
    }
    if (code === "replaced" || code === "not-joined") this.rejoin("the relay dropped this connection");
    if (code === "rate") this.recalledAt = now(); // RECALL is all that can wait
    // Any other code changes nothing: U-carry-on.
  }

  giveUp(why) {
    log(`giving up: ${why}`);
    this.stop(EXIT.gaveUp);
  }

  stop(status = this.rounds.rejectedAny ? EXIT.rejected : EXIT.ok) {
    if (this.state === "stopped") return;
    const joined = this.state !== "joining";
    if (joined) this.send(pack("bye", this.rounds.stamp)); // U-bye
    this.state = "stopped";
    clearInterval(this.timer);
    this.link.close({ flush: joined });
    process.exitCode = status; // process.exit() could lose the BYE
  }
}

try {
  const user = new User(readSettings(process.env));
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => user.stop());
} catch (error) {
  log(`bad settings: ${error.message}`);
  process.exit(EXIT.badSettings);
}
