// The rating page's player and sliders.

const FADE_SECONDS = 0.003;
const THUMB_PIXELS = 16;
const DRAG_PIXELS = 8;

export function make(tag, properties) {
  return Object.assign(document.createElement(tag), properties);
}

// Plays one sound at a time, in a loop. Switching keeps the position, with a cross-fade so that it does not click.
export class Player {
  constructor() {
    this.context = new AudioContext();
    this.playing = null;
  }

  decode(bytes) {
    return this.context.decodeAudioData(bytes);
  }

  play(buffer) {
    const now = this.context.currentTime;
    if (!this.playing) this.startedAt = now;
    this.stop();
    this.context.resume();
    const source = new AudioBufferSourceNode(this.context, { buffer, loop: true });
    const fader = new GainNode(this.context, { gain: 0 });
    source.connect(fader).connect(this.context.destination);
    fader.gain.setTargetAtTime(1, now, FADE_SECONDS);
    source.start(now, (now - this.startedAt) % buffer.duration);
    this.playing = { source, fader };
  }

  stop() {
    const now = this.context.currentTime;
    this.playing?.fader.gain.setTargetAtTime(0, now, FADE_SECONDS);
    this.playing?.source.stop(now + 7 * FADE_SECONDS);
    this.playing = null;
  }
}

// A browser's own slider jumps to a finger as soon as it lands, even if it goes on to scroll the page.
// So the track takes the pointer, and a finger moves the slider only by a tap or a sideways drag.
function followPointer(track, slider, setScore) {
  let press = null;
  const moveTo = event => {
    const box = slider.getBoundingClientRect();
    const share = (event.clientX - box.left - THUMB_PIXELS / 2) / (box.width - THUMB_PIXELS);
    setScore(Math.round(100 * Math.min(1, Math.max(0, share))));
  };
  track.onpointerdown = event => {
    if (slider.matches(":disabled") || event.button !== 0) return;
    press = { x: event.clientX, y: event.clientY, dragging: event.pointerType === "mouse" };
    track.setPointerCapture(event.pointerId);
    if (press.dragging) moveTo(event);
  };
  track.onpointermove = event => {
    if (!press) return;
    const across = Math.abs(event.clientX - press.x);
    press.dragging ||= across > Math.max(DRAG_PIXELS, 2 * Math.abs(event.clientY - press.y));
    if (press.dragging) moveTo(event);
  };
  track.onpointerup = event => {
    if (!press) return;
    if (press.dragging || Math.abs(event.clientY - press.y) < DRAG_PIXELS) moveTo(event);
    press = null;
  };
  track.onpointercancel = () => { press = null; }; // the browser has taken the finger for scrolling
  track.onclick = () => slider.focus({ preventScroll: true });
}

// One sound's button, slider and score. The slider is locked until the sound has been played.
export function soundRow(label, score, { onPlay, onScore }) {
  const button = make("button", { textContent: label, ariaLabel: `Play ${label}`, ariaPressed: "false" });
  const slider = make("input", { type: "range", disabled: score === null, ariaLabel: `Score of ${label}` });
  const track = make("div", { className: "track" });
  const shown = make("output", { ariaHidden: "true" });
  const show = value => {
    slider.value = value ?? 50;
    slider.className = value === null ? "unset" : "";
    slider.ariaValueText = value ?? "not scored";
    shown.value = value ?? "–";
  };
  const setScore = value => { show(value); onScore(value); };
  show(score);
  button.onclick = () => { slider.disabled = false; onPlay(); };
  slider.oninput = () => setScore(slider.valueAsNumber);
  followPointer(track, slider, setScore);
  track.append(slider);
  const row = make("div", { className: "row" });
  row.append(button, track, shown);
  return row;
}
