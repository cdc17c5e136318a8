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

window.girMarkOutdated = () => { document.body.classList.add("gir-changed"); };
window.girMarkCurrent = () => { document.body.classList.remove("gir-changed"); };

window.girShowResult = () => {
  setTimeout(() => { // once Gradio has drawn it
    const verdict = document.querySelector(".gir-verdict");
    verdict?.focus({ preventScroll: true });
    verdict?.scrollIntoView({ block: "center" });
  }, 100);
};
