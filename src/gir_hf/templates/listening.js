// The rating page: a welcome, one round after another, and thanks.

import { Player, make, soundRow } from "./listening-controls.js";
import { Outbox, REFUSALS, STALE, UNKNOWN, call, pause, randomToken, storage } from "./listening-outbox.js";

const BEGUN = "begun:"; // in storage, before the id of each listener who has begun in this browser
const SPENT = "spent:"; // in storage, before a round's path: the milliseconds spent on it when the page was left
const SLIDER_DELAY_MS = 200;
const COMMENT_DELAY_MS = 1000;

const $ = id => document.getElementById(id);
const player = new Player();
let round = null; // the one on show
let startKey; // makes Start safe to repeat
let saving; // settles once every round that was left is saved or refused
let views = 0; // how often the page has changed what it shows

function report(problem) {
  $("problem").textContent = problem;
}

function showSection(shown) {
  views++;
  saving = Promise.all([saving, round?.suspend()]);
  round = null;
  player.stop();
  for (const id of ["welcome", "round", "end"]) $(id).hidden = id !== shown;
}

// Gives a function that tells whether the page still shows what it does now. If not, a late reply is for someone else.
function watchView() {
  const seen = views;
  return () => views === seen;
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

// Send what earlier visits left in this browser, and say what of it could not be saved.
async function sendKeptAnswers() {
  const problems = [];
  await Outbox.flushStored({
    onTrouble: report,
    onDamage: () => problems.push("A change that was kept in this browser is damaged, and was not saved."),
    onRefusal({ status, message }, { scores }) {
      const listed = scores.map(score => score ?? "–").join(", ");
      // What another test on this address left behind is no concern of this one's listeners.
      if (status !== UNKNOWN) problems.push(`The scores kept in this browser (${listed}) were not saved. ${message}`);
    },
  });
  return problems;
}

// The sessions of the listener in the address, and of all who have begun here. One that is refused holds up no other.
async function fetchSessions(named) {
  const stored = storage.keys(BEGUN).map(key => key.slice(BEGUN.length));
  const problems = [];
  const sessions = await Promise.all([...new Set([named, ...stored])].filter(Boolean).map(async listener => {
    try {
      return await fetchSession(listener);
    } catch (error) {
      if (!REFUSALS.includes(error.status)) throw error;
      if (error.status !== UNKNOWN) problems.push(error.message);
      else if (listener === named) problems.push("This address names no listener of this test. Was it copied whole?");
    }
  }));
  return { sessions: sessions.filter(Boolean), problems };
}

// Every way to the page ends here: loading it, a new address, Back, Forward and handing over.
// Nobody is taken for the last listener, so whoever arrives says who they are.
async function arrive({ handedOver = false } = {}) {
  report("");
  showSection(null);
  const isCurrent = watchView();
  const named = location.hash.slice(1);
  await saving;
  const unsaved = await sendKeptAnswers();
  const found = await persist(() => fetchSessions(named), "Earlier answers could not be loaded.", isCurrent);
  if (!isCurrent()) return;
  // Whoever has finished sees their thanks until they hand over, and no invitation to rate again.
  const finished = found.sessions.filter(session => session.trials.every(trial => trial.done));
  const thanked = finished.find(session => named ? session.listener === named : !handedOver);
  if (thanked) {
    showNext(thanked);
  } else {
    for (const { listener } of finished) storage.remove(BEGUN + listener);
    showWelcome(found.sessions.filter(session => !finished.includes(session)));
    if (handedOver) $("name").focus();
  }
  const problems = [...unsaved, ...found.problems];
  if (problems.length) report(problems.join(" "));
}

function showWelcome(unfinished) {
  $("begun").replaceChildren(...unfinished.map(session => {
    const next = titleOf(session, session.trials.find(trial => !trial.done));
    const button = make("button", { textContent: `Continue as ${nameOf(session)}: ${next}` });
    onSingleClick(button, () => enter(fetchSession(session.listener)).catch(error => report(error.message)));
    return button;
  }));
  $("returning").hidden = unfinished.length === 0;
  $("name").value = "";
  $("start").disabled = false;
  startKey = randomToken() + randomToken();
  showSection("welcome");
}

async function enter(comingSession) {
  const isCurrent = watchView();
  const session = await comingSession;
  storage.write(BEGUN + session.listener, "");
  if (!isCurrent()) return;
  report("");
  history.replaceState(null, "", `#${session.listener}`); // with this address, one can go on in another browser
  showNext(session);
}

function handOver() {
  history.replaceState(null, "", location.pathname);
  arrive({ handedOver: true });
}

function showNext(session) {
  const position = session.trials.findIndex(trial => !trial.done);
  showSection(position < 0 ? "end" : "round");
  if (position >= 0) {
    round = new Round(session, position);
    round.loadSounds();
    return;
  }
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
    this.began = Date.now() - Math.max(this.trial.milliseconds, parseInt(storage.read(SPENT + this.path)) || 0);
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
    if (this.trial.done) storage.remove(SPENT + this.path);
    else if (this.began) storage.write(SPENT + this.path, this.milliseconds);
    return this.outbox.flush();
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
    await enter(call("listeners", { body: { name: $("name").value, key: startKey } }).then(reply => reply.json()));
  } catch (error) {
    report(`${error.message} Press Start to try again.`);
    $("start").disabled = false;
  }
};
$("original").onclick = () => round.play(0);
$("stop").onclick = () => round.play(null);
$("comment").oninput = () => round.save(COMMENT_DELAY_MS);
onSingleClick($("next"), () => round.finish());
onSingleClick($("not-me"), handOver);
onSingleClick($("next-listener"), handOver);
document.onvisibilitychange = () => { if (document.hidden) round?.suspend(); };
window.onpagehide = () => showSection(null); // the browser may keep the page, and show it to someone else
window.onpageshow = window.onhashchange = () => arrive();
