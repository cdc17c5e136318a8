// Gets answers to the server. Each stays in the browser's storage until the server has confirmed it,
// so neither a restarted server nor a reloaded page loses it.

const PREFIX = "unsent:";
const RETRY_MS = 1500;
const TIMEOUT_MS = 20000;
const MAX_UNCONFIRMED = 200;
export const UNKNOWN = 404; // this address now serves another test
export const STALE = 409; // another tab has saved since
export const REFUSALS = [400, UNKNOWN, STALE];

export const pause = () => new Promise(resolve => setTimeout(resolve, RETRY_MS));

export function randomToken() {
  return crypto.getRandomValues(new BigUint64Array(1))[0].toString(36);
}

// A browser may forbid storage, or have none left. The test then works for as long as the page is open.
export const storage = {
  read(key) { try { return localStorage.getItem(key); } catch { return null; } },
  write(key, value) { try { localStorage.setItem(key, value); } catch {} },
  remove(key) { try { localStorage.removeItem(key); } catch {} },
  keys(prefix) { try { return Object.keys(localStorage).filter(key => key.startsWith(prefix)); } catch { return []; } },
};

// GET, or POST if there is a body. An error has the reply's `status`, unless the server was not reached.
// A later `attempt` gets more time, since a slow line looks like a hung one.
export async function call(path, { body, attempt = 1 } = {}) {
  const post = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
    keepalive: true,
  };
  const signal = AbortSignal.timeout(TIMEOUT_MS * Math.min(attempt, 6));
  const reply = await fetch(path, { ...post, signal }).catch(() => { throw Error("The server cannot be reached."); });
  if (reply.ok) return reply;
  const found = await reply.json().catch(() => ({}));
  throw Object.assign(Error(found.error ?? "The server cannot be reached."), { status: reply.status });
}

// An answer that waits in storage, or null if what is there is none.
function parseKept(text) {
  try {
    const answer = JSON.parse(text);
    return Array.isArray(answer.scores) && Array.isArray(answer.replaces) ? answer : null;
  } catch {
    return null;
  }
}

// The saves of one trial. One is under way at a time, and only the newest waits.
export class Outbox {
  // `revision` is the server's. `onTrouble` gets a message while saving fails, and "" once it works.
  // `onRefusal` gets the error and the answer if the server will not take it.
  constructor(path, revision, { onTrouble, onRefusal }) {
    Object.assign(this, { path, onTrouble, onRefusal });
    this.replaces = [revision]; // what the server may hold without our overwriting another tab's work
    this.waiting = null;
    this.sending = null;
  }

  // Send what earlier visits left behind. `onDamage` is called for each that cannot be read, which is dropped.
  static flushStored({ onDamage, ...handlers }) {
    return Promise.all(storage.keys(PREFIX).map(key => {
      const outbox = new Outbox(key.slice(PREFIX.length), "", handlers);
      outbox.waiting = parseKept(storage.read(key));
      if (!outbox.waiting) {
        outbox.discard();
        return onDamage();
      }
      outbox.replaces = outbox.waiting.replaces;
      return outbox.flush();
    }));
  }

  // Keep an answer, and send it once `delay` milliseconds have passed with no newer one.
  put(answer, delay) {
    this.waiting = { ...answer, revision: randomToken() };
    this.store();
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.flush(), delay);
  }

  // Resolves once nothing waits: to true if all was saved, and to false if it was refused.
  flush() {
    clearTimeout(this.timer);
    this.sending ??= this.sendAll().finally(() => { this.sending = null; });
    return this.sending;
  }

  store() {
    storage.write(PREFIX + this.path, JSON.stringify({ ...this.waiting, replaces: this.replaces }));
  }

  discard() {
    this.waiting = null;
    storage.remove(PREFIX + this.path);
  }

  async sendAll() {
    while (this.waiting) {
      const answer = this.waiting;
      // A save can arrive although its reply does not, so the next one must be allowed to replace it.
      const [confirmed, ...unconfirmed] = new Set([...this.replaces, answer.revision]);
      this.replaces = [confirmed, ...unconfirmed.slice(-MAX_UNCONFIRMED)];
      this.store();
      try {
        await call(this.path, { body: { ...answer, replaces: this.replaces } });
        this.replaces = [answer.revision];
        if (this.waiting === answer) this.discard();
        this.onTrouble("");
      } catch (error) {
        if (REFUSALS.includes(error.status)) {
          this.onRefusal(error, this.waiting);
          // Only a newer answer makes this one worthless. Otherwise the next visit sends it again.
          if (error.status === STALE) this.discard();
          return false;
        }
        this.onTrouble(`${error.message} Your answers are kept in this browser, and saving is being retried.`);
        await pause();
      }
    }
    return true;
  }
}
