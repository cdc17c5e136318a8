// The rating page: a welcome, one round after another, and thanks.

import { Player, make, soundRow } from "./listening-controls.js";
import { Outbox, STALE, UNKNOWN, call, pause, randomToken, storage } from "./listening-outbox.js";

const BEGUN = "begun:"; // in storage, before the id of each listener who has begun in this browser
const SPENT = "spent:"; // in storage, before a round's path: the milliseconds spent on it when the page was left
const SLIDER_DELAY_MS = 200;
const COMMENT_DELAY_MS = 1000;

const $ = id => document.getElementById(id);
const player = new Player();
let round = null; // the one on show
let startKey; // makes Start safe to repeat

function report(problem) {
  $("problem").textContent = problem;
}

function showSection(shown) {
  round?.suspend();
  round = null;
  player.stop();
  for (const id of ["welcome", "round", "end"]) $(id).hidden = id !== shown;
}

// The second half of a double click would land on whatever the first one brought up.
function onSingleClick(button, action) {
  button.onclick = event => { if (event.detail <= 1) action(); };
}

async function fetchSession(listener) {
  return (await call(`listeners/${encodeURIComponent(listener)}`)).json();
}

// Keep trying `action`, for as long as `stillWanted()`.
async function persist(action, trouble, stillWanted) {
  for (let attempt = 1; stillWanted(); attempt++) {
    try {
      const result = await action(attempt);
      if (attempt > 1) report("");
      return result;
    } catch (error) {
      if (stillWanted()) report(`${trouble} ${error.message} Trying again…`);
      await pause();
    }
  }
}

function nameOf(session) {
  return session.name || `listener ${session.listener.slice(-4)}`;
}

function titleOf(session, trial) {
  const counted = session.trials.filter(other => !other.practice);
  return trial.practice ? "Practice round (not counted)" : `Round ${counted.indexOf(trial) + 1} of ${counted.length}`;
}

// Nobody is taken for the last listener: whoever opens the page says who they are.
async function showWelcome() {
  showSection(null);
  const stored = storage.keys(BEGUN).map(key => key.slice(BEGUN.length));
  const listeners = new Set([location.hash.slice(1), ...stored].filter(Boolean));
  const unlessUnknown = error => { if (error.status !== UNKNOWN) throw error; };
  const fetchAll = () => Promise.all([...listeners].map(listener => fetchSession(listener).catch(unlessUnknown)));
  const sessions = (await persist(fetchAll, "Earlier answers could not be loaded.", () => true)).filter(Boolean);
  // Whoever has finished sees their thanks until they hand over, and no invitation to rate again.
  const finished = sessions.find(session => session.trials.every(trial => trial.done));
  if (finished) return showNext(finished);
  $("begun").replaceChildren(...sessions.map(session => {
    const next = titleOf(session, session.trials.find(trial => !trial.done));
    const button = make("button", { textContent: `Continue as ${nameOf(session)}: ${next}` });
    onSingleClick(button, () => fetchSession(session.listener).then(enter, error => report(error.message)));
    return button;
  }));
  $("returning").hidden = sessions.length === 0;
  $("name").value = "";
  $("start").disabled = false;
  startKey = randomToken() + randomToken();
  showSection("welcome");
}

function enter(session) {
  report("");
  storage.write(BEGUN + session.listener, "");
  history.replaceState(null, "", `#${session.listener}`); // with this address, one can go on in another browser
  showNext(session);
}

async function leave() {
  const unsaved = round?.outbox.flush();
  showSection(null);
  await unsaved;
  history.replaceState(null, "", location.pathname);
  await showWelcome();
  $("name").focus();
}

function showNext(session) {
  const position = session.trials.findIndex(trial => !trial.done);
  showSection(position < 0 ? "end" : "round");
  if (position >= 0) {
    round = new Round(session, position);
    round.loadSounds();
    return;
  }
  onSingleClick($("next-listener"), () => {
    storage.remove(BEGUN + session.listener);
    leave();
  });
  $("thanks").textContent = `Thank you${session.name ? ", " + session.name : ""}. All your answers are saved.`;
  $("thanks").focus();
}

class Round {
  constructor(session, position) {
    this.session = session;
    this.trial = session.trials[position];
    this.path = `listeners/${session.listener}/${position}`;
    this.outbox = new Outbox(this.path, this.trial.revision, {
      onTrouble: report,
      onRefusal: error => this.refused(error),
    });
    $("hidden-original").hidden = !this.trial.hides_original;
    $("title").textContent = titleOf(session, this.trial);
    $("who").textContent = `Rating as ${nameOf(session)}.`;
    $("comment").value = this.trial.comment;
    $("sounds").replaceChildren(...this.trial.scores.map((score, index) => {
      const label = index < 26 ? String.fromCharCode(65 + index) : index + 1;
      const onScore = value => {
        this.trial.scores[index] = value;
        this.save(SLIDER_DELAY_MS);
        this.showProgress();
      };
      return soundRow(label, score, { onPlay: () => this.play(index + 1), onScore });
    }));
    this.play(null);
    this.hold("Loading the sounds…");
    $("title").focus();
  }

  // Slot 0 is the original, and the lettered sounds follow.
  async loadSounds() {
    this.sounds = [];
    const load = async (slot, attempt) => {
      this.sounds[slot] ??= await player.decode(await (await call(`${this.path}/${slot}.wav`, { attempt })).arrayBuffer());
    };
    const slots = [...Array(this.trial.scores.length + 1).keys()];
    const loadMissing = attempt => Promise.all(slots.map(slot => load(slot, attempt)));
    await persist(loadMissing, "A sound did not load.", () => round === this);
    if (round !== this) return;
    this.began = Date.now() - Math.max(this.trial.milliseconds, storage.read(SPENT + this.path));
    this.release();
  }

  play(slot) {
    const buttons = [$("original"), ...$("sounds").querySelectorAll("button")];
    buttons.forEach((button, index) => { button.ariaPressed = index === slot; });
    if (slot === null) player.stop();
    else player.play(this.sounds[slot]);
  }

  hold(why) {
    $("controls").disabled = true;
    $("hint").textContent = why;
  }

  release() {
    $("controls").disabled = false;
    this.showProgress();
  }

  get milliseconds() {
    return Math.max(0, Date.now() - this.began);
  }

  // The listener looks away, and may not come back to this page.
  suspend() {
    this.play(null);
    this.outbox.flush();
    if (this.trial.done) storage.remove(SPENT + this.path);
    else if (this.began) storage.write(SPENT + this.path, this.milliseconds);
  }

  showProgress() {
    const left = this.trial.scores.filter(score => score === null).length;
    $("next").disabled = left > 0;
    $("hint").textContent = left ? `${left} still to play and score.` : "";
  }

  save(delay, done = false) {
    const { milliseconds } = this;
    this.outbox.put({ scores: [...this.trial.scores], comment: $("comment").value, done, milliseconds }, delay);
  }

  async finish() {
    this.play(null);
    this.hold("Saving…");
    this.save(0, true);
    if (!await this.outbox.flush() || round !== this) return;
    this.trial.done = true;
    showNext(this.session);
  }

  async refused({ status, message: why }) {
    if (round !== this) return report(`${why} Your last change was not saved.`);
    if (status !== STALE) {
      report(`Not saved: ${why} Your answers are kept in this browser. Please tell whoever runs the test.`);
      return this.release();
    }
    this.hold("");
    const session = await persist(() => fetchSession(this.session.listener), why, () => round === this);
    if (round !== this) return;
    showNext(session);
    report(`${why} This tab now shows the newer answers, and its own last change was not saved.`);
  }
}

$("start-form").onsubmit = async event => {
  event.preventDefault();
  $("start").disabled = true;
  try {
    enter(await (await call("listeners", { body: { name: $("name").value, key: startKey } })).json());
  } catch (error) {
    report(`${error.message} Press Start to try again.`);
    $("start").disabled = false;
  }
};
$("original").onclick = () => round.play(0);
$("stop").onclick = () => round.play(null);
$("comment").oninput = () => round.save(COMMENT_DELAY_MS);
onSingleClick($("next"), () => round.finish());
onSingleClick($("not-me"), leave);
document.onvisibilitychange = () => { if (document.hidden) round?.suspend(); };

const refusals = [];
await Outbox.flushStored({
  onTrouble: report,
  onRefusal({ status, message }, { scores }) {
    const listed = scores.map(score => score ?? "–").join(", ");
    // What another test on this address left behind is no concern of this one's listeners.
    if (status !== UNKNOWN) refusals.push(`The scores kept in this browser (${listed}) were not saved. ${message}`);
  },
});
await showWelcome();
report(refusals.join(" "));
