// The demo's player, and what keeps its result in view and honest about its age.

// Only one sound plays at a time. Gradio's own players lie outside the document, so listening for events
// there would miss them; but they all start through play(), and ours report for themselves.
let sounding = null;
function takeOver(media) {
  if (sounding !== media) sounding?.pause();
  sounding = media;
}
const nativePlay = HTMLMediaElement.prototype.play;
HTMLMediaElement.prototype.play = function () {
  takeOver(this);
  return nativePlay.call(this);
};
document.addEventListener("play", event => takeOver(event.target), true);

const PLAYER_STYLE = `
  :host { display: block; margin-bottom: .7rem; }
  div { display: flex; gap: .5rem; margin-bottom: .6rem; }
  button { flex: 1; padding: .7rem .2rem; font: inherit; font-weight: 600; cursor: pointer; border-radius: 6px;
    color: var(--body-text-color); background: var(--background-fill-secondary); border: 1px solid #8a94a0; }
  button[aria-pressed=true] { color: #fff; background: #2563eb; border-color: #2563eb; }
  button:focus-visible { outline: 3px solid var(--body-text-color); outline-offset: -3px; }
  small { display: block; font-weight: 400; font-size: .8rem; }
  audio { width: 100%; }`;

// One player for several versions of a sound. Each has its own <audio>, so that a switch need not load anything.
customElements.define("gir-player", class extends HTMLElement {
  static observedAttributes = ["sounds"];

  attributeChangedCallback(name, before, sounds) {
    if (sounds === before) return;
    this.current?.audio.pause();
    const make = (tag, properties) => Object.assign(document.createElement(tag), properties);
    const row = make("div", { role: "group", ariaLabel: "The sound to hear" });
    const versions = JSON.parse(sounds).map(sound => {
      const audio = make("audio", { id: sound.id, src: sound.url, controls: true, preload: "auto", hidden: true });
      const button = make("button", { textContent: sound.label, ariaPressed: "false" });
      const version = { audio, button };
      audio.ariaLabel = sound.label;
      audio.onplay = () => takeOver(audio);
      button.append(make("small", { textContent: sound.detail }));
      button.onclick = () => this.hear(version);
      row.append(button);
      return version;
    });
    const root = this.shadowRoot ?? this.attachShadow({ mode: "open" });
    root.replaceChildren(make("style", { textContent: PLAYER_STYLE }), row, ...versions.map(version => version.audio));
    this.select(versions.find(version => version.audio.id === "restored"));
  }

  select(version) {
    if (this.current) {
      this.current.audio.hidden = true;
      this.current.button.ariaPressed = "false";
    }
    this.current = version;
    version.audio.hidden = false;
    version.button.ariaPressed = "true";
  }

  hear(version) {
    const last = this.current.audio;
    if (version !== this.current) {
      version.audio.currentTime = last.ended ? 0 : last.currentTime;
      version.audio.volume = last.volume;
      version.audio.muted = last.muted;
      version.audio.playbackRate = last.playbackRate;
    }
    this.select(version);
    version.audio.play().catch(() => {}); // a quick second switch interrupts the first
  }
});

// A stamp stands for the values of all the controls. Classes on the body say how the result on show relates to them.
const stampOf = values => JSON.stringify(values.map(value => value?.path ?? value ?? ""));
const mark = (name, isOn) => document.body.classList.toggle(`gir-${name}`, isOn);
const SAVED = "gir-controls";
let current = null; // the controls' stamp
let shown = null; // the result's
let lastMade = null;
let lastFile = null;
let expiry;
const recordings = new Set(); // their paths

window.gir = {
  // Gradio reloads the page after a network cut, so the tab keeps the values. A browser may forbid that.
  note(values) {
    current = stampOf(values);
    mark("outdated", shown !== null && shown !== current);
    try { sessionStorage.setItem(SAVED, JSON.stringify(values)); } catch {}
  },

  recall(defaults) {
    mark("no-microphone", !navigator.mediaDevices);
    let values = defaults;
    try { values = JSON.parse(sessionStorage.getItem(SAVED)) ?? defaults; } catch {}
    lastFile = values[1]?.path;
    return values;
  },

  isNew(file) {
    const before = lastFile;
    lastFile = file?.path;
    return lastFile && lastFile !== before;
  },

  // What a file box holds once its recorder has changed. Deleting a recording leaves any other file there.
  fileAfter(recording, file) {
    if (recording) recordings.add(recording.path);
    return recording ?? (recordings.has(file?.path) ? null : file);
  },

  ask(values) {
    this.note(values);
    mark("working", true);
    return current;
  },

  answered() {
    mark("working", false);
  },
};

// While a page lies in the browser's cache its files may expire, and its request may be cut off.
addEventListener("pageshow", event => { if (event.persisted) location.reload(); });

// Gradio says nothing of a microphone that is refused.
const nativeAsk = navigator.mediaDevices?.getUserMedia;
if (nativeAsk) {
  navigator.mediaDevices.getUserMedia = function (constraints) {
    const stream = nativeAsk.call(this, constraints);
    stream.then(() => mark("no-microphone", false), () => mark("no-microphone", true));
    return stream;
  };
}

// Each result, and each refusal, holds one of these.
customElements.define("gir-stamp", class extends HTMLElement {
  static observedAttributes = ["made"];

  attributeChangedCallback(name, before, made) {
    if (made === lastMade) return; // Gradio draws a result more than once
    lastMade = made;
    setTimeout(() => { // once Gradio has drawn the rest
      const isFirst = shown === null;
      shown = this.getAttribute("values");
      mark("outdated", shown !== current);
      mark("expired", false);
      clearTimeout(expiry);
      expiry = setTimeout(() => mark("expired", true), this.getAttribute("minutes") * 60_000);
      if (isFirst || shown !== current) return; // whoever is changing a control keeps their place
      const verdict = document.querySelector(".gir-verdict");
      verdict.focus({ preventScroll: true });
      verdict.scrollIntoView({ block: verdict.offsetHeight > innerHeight ? "start" : "center" });
    });
  }
});
