"use strict";
// Plays each title that the server names, and reports what was seen and heard. See viewing.py.
// It uses the drivers of players.js, and judges nothing.

const PATIENCE = 15; // seconds without progress, after which a player is stuck
const BITS = 12;
const sleep = (milliseconds) => new Promise((wake) => setTimeout(wake, milliseconds));

/** Runs on the audio thread, which misses no sample however busy the machine is. */
function detector() {
  registerProcessor("beeps", class extends AudioWorkletProcessor {
    last = -Infinity;
    process([[samples = []]]) {
      for (let i = 0; i < samples.length; i++) {
        if (Math.abs(samples[i]) < 0.04) continue;
        const time = (currentFrame + i) / sampleRate;
        if (time - this.last > 0.1) this.port.postMessage(time);
        this.last = time;
      }
      return true;
    }
  });
}

const sound = new AudioContext({ sampleRate: 48000, latencyHint: 0.04 });
const canvas = new OffscreenCanvas(BITS * 2, 4).getContext("2d", { willReadFrequently: true });
canvas.imageSmoothingEnabled = false;
let onsets = []; // of beeps, on the clock of `sound`

/** Return a picture's time, whether it is a flash, and its number. */
function read(source, time) {
  canvas.drawImage(source, 0, 0, BITS * 2, 4);
  const { data } = canvas.getImageData(0, 0, BITS * 2, 4);
  const lit = (x, y) => data[4 * (y * BITS * 2 + x) + 1] > 128;
  let number = 0;
  for (let bit = 0; bit < BITS; bit++) number |= lit(2 * bit, 3) << bit;
  return [time, [1, 8, 15, 22].every((x) => lit(x, 0)), number];
}

// Firefox gives a VideoFrame no time, so a picture's time is known only while it is paused.
const FIREFOX = "mozPaintedFrames" in video;

function picture() {
  if (video.readyState < 2 || video.seeking) return null;
  if (FIREFOX) return read(video, video.currentTime);
  let frame;
  try {
    frame = new VideoFrame(video); // holds pixels and time together, whatever is shown next
    return read(frame, frame.timestamp / 1e6);
  } catch {
    return null; // there is none yet
  } finally {
    frame?.close();
  }
}

async function view({ name, url, interval, frames, sync }) {
  const seen = { stage: "load", pictures: [], jumps: [], frames: 0, seeks: [], errors };
  const clocks = []; // pairs of times of `sound` and of the media
  if (FIREFOX) interval = 10; // it updates currentTime only now and then
  let counted = 0, position = 0, finished = false, reloaded = false;

  async function until(condition) {
    for (let idle = 0, before; !condition(); await sleep(interval)) {
      idle = video.currentTime === before ? idle + interval : 0;
      before = video.currentTime;
      if (errors.length || idle > PATIENCE * 1000) throw null;
    }
  }

  function count() {
    const total = video.getVideoPlaybackQuality().totalVideoFrames;
    seen.frames += total - (total < counted ? 0 : counted); // a new MediaSource starts again
    counted = total;
  }

  function observe() {
    const before = sound.currentTime, time = video.currentTime;
    const runs = !video.seeking && video.readyState >= 2 && time > position;
    if (runs && sound.currentTime === before) clocks.push([before, time]);
    if (runs) position = time;
    const shown = !FIREFOX && picture();
    if (shown && shown[0] !== seen.pictures.at(-1)?.[0]) seen.pictures.push(shown);
    count();
    // dash.js may end the element after any Period, and may pause in place of the last end.
    if (name === "dash.js") return finished && (video.ended || video.paused);
    return video.ended;
  }

  /** The media element is drained by `sound`, so the two clocks differ only after a stall. */
  function onMediaClock(onset) {
    const near = clocks.toSorted((a, b) => Math.abs(a[0] - onset) - Math.abs(b[0] - onset));
    const times = near.slice(0, FIREFOX ? 30 : 3).map(([heard, time]) => time + onset - heard);
    return times.sort((a, b) => b - a)[FIREFOX ? 2 : 1] ?? -1; // a stale currentTime is too low
  }

  /** The old picture stays for a moment after a seek, and for good where one is held. */
  async function seek(target) {
    const key = (shown) => shown?.[FIREFOX ? 2 : 0], before = key(picture());
    let shown, waited = 0;
    video.currentTime = target;
    await until(() => (shown = picture()) && (key(shown) !== before || (waited += interval) > 2000));
    seen.seeks.push([target, video.currentTime, shown]);
    return shown;
  }

  try {
    // To go on in a new MediaSource takes a seek. If that loses frames, their count shows it.
    video.onended = count;
    video.onemptied = () => (reloaded = position > 0);
    video.onseeking = () => (reloaded ? (reloaded = false) : seen.jumps.push([position, video.currentTime]));
    Promise.resolve(drivers[name].load(url, {}, null)).catch((error) => errors.push(`${error}`));
    if (name === "dash.js") player.on("playbackEnded", ({ isLast }) => (finished ||= isLast));
    await until(() => (seen.first = picture()));
    seen.start = video.currentTime;
    seen.stage = "play";
    onsets = [];
    video.play().catch(() => {}); // a player may interrupt this call, and then plays by itself
    await until(observe);
    // The sound keeps the clock. On a busy machine the video decoder reaches the end after it.
    for (let idle = 0; seen.frames < frames && idle < 3000; await sleep(interval)) {
      const before = seen.frames;
      observe();
      idle = seen.frames === before ? idle + interval : 0;
    }
    // Having played to the end, dash.js may seek there, which it turns into a step back of 0.5 s.
    const { played } = video;
    seen.end = played.length ? played.end(played.length - 1) : video.currentTime;
    seen.jumps = seen.jumps.filter(([, to]) => !finished || Math.abs(to + 0.5 - seen.end) > 0.01);
    video.onseeking = null;
    video.pause();
    const beeps = onsets.map(onMediaClock); // a stall can split one in two
    seen.beeps = beeps.filter((time, i) => !(Math.abs(time - beeps[i - 1]) < 0.1));
    seen.stage = "seek";
    for (const part of [0.3, 0.8]) await seek(part * seen.end);
    if (FIREFOX) {
      seen.around = [];
      for (const beep of seen.beeps) seen.around.push([await seek(beep - sync), await seek(beep + sync)]);
    }
    seen.stage = "done";
  } catch (error) {
    if (error) errors.push(`${error}`);
  }
  const { time, buffered } = state();
  const status = `readyState ${video.readyState}, paused ${video.paused}, seeking ${video.seeking}, `
    + `${seen.frames} frames, sound ${sound.state}`;
  return { ...seen, time, buffered, status };
}

async function main() {
  clearInterval(watching);
  video.hidden = !FIREFOX; // Chromium decodes all the same, and need not paint
  const module = new Blob([`(${detector})()`], { type: "text/javascript" });
  await sound.audioWorklet.addModule(URL.createObjectURL(module));
  const beeps = new AudioWorkletNode(sound, "beeps", { channelCount: 1, channelCountMode: "explicit" });
  beeps.port.onmessage = ({ data }) => onsets.push(data);
  sound.createMediaElementSource(video).connect(beeps).connect(sound.destination);
  // Sound starts slowly in a new Firefox, and a player would take that for a stall.
  for (let waited = 0; sound.currentTime < 0.3 && waited < 200; waited++) await sleep(50);
  for (;;) {
    const job = await (await fetch("/next", { method: "POST" })).json();
    const seen = await view(job);
    await fetch(`/seen/${job.number}`, { method: "POST", body: JSON.stringify(seen) });
    if (errors.length) return location.reload();
    await player.destroy();
    video.removeAttribute("src");
    video.load();
    localStorage.clear(); // dash.js remembers its choices
  }
}

main();
