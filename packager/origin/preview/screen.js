// Runs the chosen player, and shows its choices, figures and events.

let video = find("video");
let player = null;
let failure = ""; // the running player's last fatal error
let turn = 0; // counts the starts, so that one which was overtaken gives up
let marks = []; // switches and errors, for the timeline
let actives = {};
let stalls = 0;

function notify(reason, remedy = "") {
  find("#notice").hidden = !reason;
  find("#reason").textContent = reason;
  find("#remedy").textContent = remedy;
}

function log(text, kind) {
  const list = find("#log"), date = Date.now() / 1000 - (player?.latency() || 0);
  if (list.firstChild?.lastChild.data === text) return;
  list.prepend(element("li", text));
  list.firstChild.prepend(element("time", new Date().toLocaleTimeString("en-GB")));
  list.firstChild.className = kind ?? "";
  list.children[200]?.remove();
  if (kind) marks = [...marks.slice(-200), { kind, text, date, start: video.currentTime, seconds: 0 }];
}

/** Return the wanted player's name. Without a choice, it is the first that is at hand. */
function wanted() {
  const names = Object.keys(PLAYERS);
  return names.find((name) => name === kept("player")) ?? names.find((name) => isAtHand(PLAYERS[name])) ?? names[0];
}

/** Return why a player cannot start, or nothing. */
function obstacle(chosen) {
  const isNativeHls = !chosen.script && chosen.source === "hls";
  if (!isAtHand(chosen)) return `${chosen.title} is not installed beside the server. It can be loaded below.`;
  if (isNativeHls && !video.canPlayType("application/vnd.apple.mpegurl")) {
    return "This browser has no native HLS. Take another player below, or open the presentation elsewhere:";
  }
  if (shown.kids.size) {
    if (SOURCES.file) return "The file is encrypted. To play it with a key, package the title into a folder.";
    if (!isSecureContext) return "It is encrypted, and browsers decrypt only over HTTPS or on localhost.";
    if (isNativeHls) return "It is encrypted, and the browser's own HLS takes no key. Take another player below.";
    if (chosen === PLAYERS["shaka-hls"]) return "It is encrypted, and Shaka Player knows no ClearKey in HLS. Take another player below.";
    if (!kept(`keys ${location.pathname}`)) return "It is encrypted. Enter its key below.";
  }
}

async function stop() {
  const old = player;
  player = null;
  failure = "";
  turn++;
  try {
    await old?.close();
  } catch (error) {
    log(`The player did not close: ${error.message}`);
  }
}

async function start() {
  const name = (find("#player").value = wanted()), chosen = PLAYERS[name], stopped = stop(), own = turn;
  find("#offer").hidden = Object.values(PLAYERS).every(isAtHand);
  find("#key").hidden = !shown?.kids.size || !!SOURCES.file;
  await stopped;
  try {
    if (!shown || own !== turn) return;
    const cause = obstacle(chosen), typed = kept(`keys ${location.pathname}`);
    const others = Object.values(SOURCES).map((url) => `${url.includes(".mpd") ? "vlc" : "ffplay"} ${url.includes("?") ? `'${url}'` : url}`);
    if (cause) return notify(cause, cause.endsWith(":") ? others.join("\n") : "");
    // Chromium's own player fails on a playlist of fewer than three segments.
    if (shown.live && shown.tracks.some(({ segments }) => segments.length < (chosen.script ? 1 : 3))) {
      notify("The channel is starting.");
      return pause(0.5).then(() => own === turn && start());
    }
    const keys = shown.kids.size ? parseKeys(typed, shown.kids) : null;
    if (chosen.script) await loadScript(chosen.script);
    if (own !== turn) return;
    const fail = (text, fatal) => {
      if (own !== turn) return;
      log(`${chosen.title}: ${text}`, "error");
      if (fatal) failure ||= `${chosen.script ? chosen.title : "The browser"} stopped: ${text}`;
      if (fatal) probeFrom(shown, Math.min(video.currentTime + secondsAhead(), video.duration || 0) - 2);
    };
    renewVideo(fail);
    notify("");
    player = chosen.open(video, SOURCES[chosen.source], keys, fail);
  } catch (error) {
    if (own === turn) notify(error.message);
  }
}

/** A player leaves text tracks and keys on its element, so each gets a new one. */
function renewVideo(fail) {
  const old = video, own = (video = element("video"));
  old.replaceWith(Object.assign(own, { controls: true, autoplay: true, playsInline: true, muted: old.muted, volume: old.volume }));
  own.onerror = () => fail(own.error.message || `media error ${own.error.code}`, true);
  own.onwaiting = () => (stalls += !own.seeking && own.played.length > 0);
  own.addEventListener("waitingforkey", () => (own.waitsForKey = true));
  own.ontimeupdate = () => (own.waitsForKey &&= own.readyState < 3);
  find("#captions").replaceChildren();
  for (const menu of document.querySelectorAll("select:not(#player)")) menu.replaceChildren();
  [actives, stalls, marks] = [{}, 0, []];
}

function secondsAhead() {
  const { buffered, currentTime } = video;
  const ends = Array.from({ length: buffered.length }, (_, n) => (buffered.start(n) <= currentTime + 0.1 ? buffered.end(n) : 0));
  return Math.max(currentTime, ...ends) - currentTime;
}

const FIRST_CHOICES = { quality: ["Automatic", "automatic"], audio: [], subtitles: ["Off", "hide"] };

function showChoices() {
  const all = player?.choices() || {};
  for (const [kind, [first, action]] of Object.entries(FIRST_CHOICES)) {
    const menu = find(`#${kind}`), list = all[kind] ?? [], active = list.find((each) => each.active);
    const options = [...(first ? [{ label: first, choose: () => player[action]() }] : []), ...list];
    if (options.map((each) => each.label).join() !== [...menu.options].map((each) => each.text).join()) {
      const before = menu.selectedIndex;
      menu.replaceChildren(...options.map((each) => element("option", each.label)));
      menu.selectedIndex = before > 0 && before < options.length ? before : 0;
    }
    if (kind !== "quality" && menu !== document.activeElement) menu.selectedIndex = Math.max(options.indexOf(active), 0);
    menu.parentElement.hidden = !list.length || options.length < 2 + (kind === "quality");
    menu.onchange = () => options[menu.selectedIndex].choose();
    if (active && active.label !== actives[kind]) log(`${kind}: ${active.label}`, actives[kind] && "switch");
    actives[kind] = active?.label ?? actives[kind];
  }
}

/** Return the subtitles and metadata that the player has loaded, for the timeline. */
function playerCues(date) {
  const tracks = [...video.textTracks].filter(({ mode, kind }) => mode === "showing" || kind === "metadata");
  return tracks.flatMap(({ kind, cues }) => [...(cues ?? [])].filter((cue) => cue.type !== "com.apple.quicktime.HLS").map((cue) => ({
    kind: kind === "metadata" ? kind : "text",
    text: cue.getCueAsHTML?.().textContent || cue.value?.key || kind,
    start: cue.startTime,
    date: date + cue.startTime - video.currentTime,
    seconds: kind === "metadata" ? 0 : cue.endTime - cue.startTime,
  })));
}

find("#player").append(...Object.entries(PLAYERS).map(([name, { title }]) => new Option(title, name)));
find("#player").onchange = ({ target }) => (kept("player", target.value), start());
find("#offer button").onclick = () => (kept("cdn", "agreed"), wanted() === "native" && kept("player", ""), start());
find("#key").onsubmit = (event) => {
  event.preventDefault();
  kept(`keys ${location.pathname}`, find("#key input").value.trim());
  start();
};
document.addEventListener("securitypolicyviolation", ({ blockedURI }) => {
  if (blockedURI.startsWith("http")) log(`Not fetched, as it is elsewhere: ${blockedURI}`);
});

