"use strict";
// One set of calls over dash.js, Shaka Player, hls.js and a bare video element. See browser.py.

const video = document.querySelector("video");
const errors = [];
const heights = []; // of the pictures shown, each time that it changes
const cues = []; // each text that has been on show
let stalls = 0;
let askedForKey = false;
let player;

const base64url = (hex) =>
  btoa(hex.replace(/../g, (pair) => String.fromCharCode(parseInt(pair, 16))))
    .replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");
const behind = (date) => (date ? (Date.now() - date.getTime()) / 1000 : null);

function choose(list, test) {
  const found = list.find(test);
  if (!found) throw new Error(`no track passes ${test} in ${JSON.stringify(list).slice(0, 2000)}`);
  return found;
}

// Where Shaka clears a buffer, it aborts an init segment that it was prefetching, and then hangs.
const NO_PREFETCH = { streaming: { segmentPrefetchLimit: 0 } };

const drivers = {
  "dash.js": {
    load(url, options, keys) {
      player = dashjs.MediaPlayer().create();
      // Its own default is a time server on the internet. This page's server sends a date too.
      const defaultTimingSource = { scheme: "urn:mpeg:dash:utc:http-head:2014", value: location.href };
      player.updateSettings({ streaming: { utcSynchronization: { defaultTimingSource } } });
      player.updateSettings(options);
      player.on("error", ({ error }) => errors.push(`${error.code}: ${error.message}`));
      player.initialize(video, null, false);
      player.attachTTMLRenderingDiv(document.querySelector("div"));
      if (keys) {
        const clearkeys = Object.fromEntries(Object.entries(keys).map((p) => p.map(base64url)));
        player.setProtectionData({ "org.w3.clearkey": { clearkeys } });
      }
      player.attachSource(url);
    },
    rendition(height) {
      player.updateSettings({ streaming: { abr: { autoSwitchBitrate: { video: false } } } });
      const { id } = choose(player.getRepresentationsByType("video"), (r) => r.height === height);
      player.setRepresentationForTypeById("video", id, true);
    },
    language(tag) {
      player.setCurrentTrack(choose(player.getTracksFor("audio"), (t) => t.lang === tag));
    },
    subtitles(tag) {
      const tracks = player.getTracksFor("text");
      player.enableText(true);
      player.setTextTrack(tracks.indexOf(choose(tracks, (t) => t.lang === tag)));
    },
    latency: () => (player.isDynamic() ? player.getCurrentLiveLatency() : null),
  },
  shaka: {
    async load(url, options, keys) {
      shaka.polyfill.installAll();
      player = new shaka.Player();
      await player.attach(video);
      player.configure({ drm: { clearKeys: keys ?? {} } });
      player.configure(options);
      const note = (error) => errors.push(`${error.code}: ${JSON.stringify(error.data)}`);
      player.addEventListener("error", ({ detail }) => note(detail));
      await player.load(url).catch(note);
    },
    rendition(height) {
      player.configure({ abr: { enabled: false }, ...NO_PREFETCH });
      player.selectVideoTrack(choose(player.getVideoTracks(), (t) => t.height === height), true);
    },
    language(tag) {
      player.configure(NO_PREFETCH);
      player.selectAudioTrack(choose(player.getAudioTracks(), (t) => t.language === tag));
    },
    subtitles(tag) {
      player.selectTextTrack(choose(player.getTextTracks(), (t) => t.language === tag));
    },
    latency: () => (player.isLive() ? behind(player.getPlayheadTimeAsDate()) : null),
  },
  "hls.js": {
    load(url, options, keys) {
      player = new Hls({ ...(keys ? clearKeyLicences(keys) : {}), ...options });
      player.on(Hls.Events.ERROR, (_, { fatal, details, error }) => {
        if (fatal) errors.push(`${details}: ${error?.message}`);
      });
      player.attachMedia(video);
      player.loadSource(url);
    },
    rendition(height) {
      player.currentLevel = player.levels.indexOf(choose(player.levels, (l) => l.height === height));
    },
    language(tag) {
      player.audioTrack = choose(player.audioTracks, (t) => t.lang === tag).id;
    },
    subtitles(tag) {
      player.subtitleTrack = choose(player.subtitleTracks, (t) => t.lang === tag).id;
    },
    latency: () => behind(player.playingDate),
  },
  native: {
    load(url) {
      video.src = url;
    },
    latency: () => null,
  },
};

/** hls.js takes keys only from a licence server, so the licence is a data URL. */
function clearKeyLicences(keys) {
  const set = Object.entries(keys).map(([kid, k]) => ({ kty: "oct", kid: base64url(kid), k: base64url(k) }));
  const licenseUrl = `data:application/json;base64,${btoa(JSON.stringify({ keys: set }))}`;
  return { emeEnabled: true, drmSystems: { "org.w3.clearkey": { licenseUrl } } };
}

function cueText() {
  const plain = (cue) => cue.getCueAsHTML().textContent;
  const shown = [...video.textTracks].filter((t) => t.mode === "showing" && t.kind !== "metadata");
  const texts = shown.flatMap((track) => [...(track.activeCues ?? [])].map(plain));
  return [...texts, document.querySelector("div").innerText.trim()].filter(Boolean).join("\n");
}

function state() {
  watch();
  const { buffered, played } = video, quality = video.getVideoPlaybackQuality();
  const latency = window.driver && video.readyState ? driver.latency() : null;
  const reached = played.length ? played.end(played.length - 1) : 0;
  return {
    time: video.currentTime,
    reached,
    duration: video.duration,
    ready: video.readyState,
    seeking: video.seeking,
    // At the end, dash.js may pause before the element has ended, or step back.
    ended: video.ended || Math.max(reached, video.currentTime) >= video.duration,
    width: video.videoWidth,
    height: video.videoHeight,
    frames: quality.totalVideoFrames,
    audio_bytes: video.webkitAudioDecodedByteCount,
    buffered: Array.from({ length: buffered.length }, (_, i) => [buffered.start(i), buffered.end(i)]),
    cue: cueText(),
    latency,
    date: latency === null ? 0 : Date.now() / 1000 - latency, // of what is on show
    heights,
    cues,
    pitches,
    stalls,
    asked_for_key: askedForKey,
    errors,
  };
}

function watch() {
  const cue = cueText();
  if (cue && cue !== cues.at(-1)) cues.push(cue);
  if (video.videoHeight && video.videoHeight !== heights.at(-1)) heights.push(video.videoHeight);
}

let pitches = []; // the last 100 since `listen`, in hertz, each over 4096 samples that were not silent
let onset = null; // when it first became loud, on the clock of `speaker`
let speaker;

/** Runs on the audio thread, which misses no sample however busy the page is. */
function ear() {
  registerProcessor("ear", class extends AudioWorkletProcessor {
    taken = 0;
    rises = 0;
    low = false;
    process([[samples = []]]) {
      const loud = this.loud ? -1 : samples.findIndex((value) => Math.abs(value) > 0.25);
      if (loud >= 0) this.port.postMessage((this.loud = { onset: (currentFrame + loud) / sampleRate }));
      for (const value of samples) {
        if (value < -0.01) this.low = true;
        else if (value > 0.01 && this.low) (this.low = false), this.rises++;
      }
      if ((this.taken += samples.length) >= 4096) {
        this.port.postMessage({ pitch: (this.rises * sampleRate) / this.taken });
        this.taken = this.rises = 0;
      }
      return true;
    }
  });
}

async function listen() {
  pitches = [];
  if (speaker) return;
  speaker = new AudioContext();
  const module = new Blob([`(${ear})()`], { type: "text/javascript" });
  await speaker.audioWorklet.addModule(URL.createObjectURL(module));
  const node = new AudioWorkletNode(speaker, "ear");
  node.port.onmessage = ({ data }) => {
    onset ??= data.onset ?? null;
    if (data.pitch) pitches = [...pitches.slice(-99), Math.round(data.pitch)];
  };
  speaker.createMediaElementSource(video).connect(node).connect(speaker.destination);
}

const watching = setInterval(watch, 20);
video.addEventListener("error", () => errors.push(`video element: ${video.error.message}`));
video.addEventListener("waitingforkey", () => (askedForKey = true));
video.addEventListener("waiting", () => (stalls += !video.seeking && video.played.length > 0));
