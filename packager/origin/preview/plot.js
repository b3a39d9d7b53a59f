// The timeline: bitrate by segment, with thumbnails, cues and the player's events below it.

const [LEFT, TOP, BOTTOM, STRIP, LANE] = [76, 10, 250, 40, 20]; // pixels
const LANES = { chapter: "Chapters", break: "Ad cues", text: "Subtitles", metadata: "Metadata", switch: "Switches", error: "Errors" };
const COLOURS = ["#5aa9ff", "#ffb454", "#5fd6a2", "#f27d9d", "#b79bff", "#e3dd6b", "#63d5e6"];
const colour = (index) => COLOURS[index % COLOURS.length];

function spellRate(bits) {
  const [size, unit] = bits >= 1e6 ? [1e6, "Mbit/s"] : [1e3, "kbit/s"];
  return `${Number((bits / size).toPrecision(3))} ${unit}`;
}

function spellTime(seconds) {
  if (seconds % 1 && seconds < 9.95) return `${seconds.toFixed(1)} s`;
  const whole = Math.round(seconds), two = (value) => String(value % 60).padStart(2, "0");
  const minutes = Math.floor(whole / 60), hours = Math.floor(minutes / 60);
  return `${hours ? `${hours}:${two(minutes)}` : minutes}:${two(whole)}`;
}

function shape(parent, name, properties, text = "") {
  const node = document.createElementNS(parent.namespaceURI, name);
  for (const [key, value] of Object.entries(properties)) node.setAttribute(key, value);
  node.textContent = text;
  return parent.appendChild(node);
}

/** Draw a pixel to a pixel, by date if live. Return functions between times and places. */
function drawTimeline(svg, { tracks, live, thumbnails }, cues) {
  svg.replaceChildren();
  const plotted = tracks.filter((track) => track.kind !== "text" && track.segments.length);
  if (!plotted.length) return null;
  const dated = live && plotted.every((track) => track.segments[0].date);
  const at = (item) => (dated ? item.date : item.start);
  const from = Math.min(...plotted.map(({ segments }) => at(segments[0])));
  const to = Math.max(...plotted.map(({ segments }) => at(segments.at(-1)) + segments.at(-1).seconds));
  const right = svg.getBoundingClientRect().width - 2, width = right - LEFT;
  const x = (time) => LEFT + (width * (time - from)) / (to - from);
  const label = (y, text) => shape(svg, "text", { x: LEFT - 8, y, "text-anchor": "end" }, text);
  const spell = (time) => (dated ? new Date(time * 1000).toLocaleTimeString("en-GB") : spellTime(time));

  const peak = plotted.flatMap(measured).reduce((most, each) => Math.max(most, bitrate(each)), 1000);
  const unit = 10 ** Math.floor(Math.log10(peak / 4));
  const rise = unit * [1, 2, 5, 10].find((factor) => 4 * factor * unit >= peak), rows = Math.ceil(peak / rise);
  const y = (bits) => BOTTOM - ((BOTTOM - TOP) * bits) / (rows * rise);
  for (let row = 0; row <= rows; row++) {
    shape(svg, "line", { x1: LEFT, x2: right, y1: y(row * rise), y2: y(row * rise) });
    label(y(row * rise) + 4, row ? spellRate(row * rise) : "0");
  }
  const least = (80 * (to - from)) / width; // seconds between labels
  const step = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800].find((s) => s >= least) ?? 3600 * Math.ceil(least / 3600);
  for (let time = Math.ceil(from / step) * step; time <= to; time += step) {
    shape(svg, "text", { x: x(time), y: BOTTOM + 17, "text-anchor": x(time) > right - 28 ? "end" : "middle" }, spell(time));
  }
  for (const track of plotted.filter((track) => measured(track).length)) {
    const corners = measured(track).map((s) => `${x(at(s))},${y(bitrate(s))}H${x(at(s) + s.seconds)}`);
    shape(svg, "path", { d: `M${corners.join("L")}`, stroke: colour(tracks.indexOf(track)) });
  }

  let top = BOTTOM + 26;
  const thumbnailAt = (time) => thumbnails.findLast(({ start }) => start <= time) ?? thumbnails[0];
  if (thumbnails.length) {
    const [, , across, high] = thumbnails[0].area, count = Math.ceil((width * high) / (STRIP * across));
    for (let n = 0; n < count; n++) {
      const { url, area } = thumbnailAt(from + ((n + 0.5) * (to - from)) / count);
      const place = { x: LEFT + (n * width) / count, y: top, width: width / count - 1, height: STRIP };
      const tile = shape(svg, "svg", { ...place, viewBox: area.join(" "), preserveAspectRatio: "xMidYMid slice" });
      shape(tile, "image", { href: url });
    }
    top += STRIP + 4;
  }
  const inside = cues.filter((cue) => at(cue) + cue.seconds >= from && at(cue) <= to);
  for (const [kind, name] of Object.entries(LANES)) {
    const own = inside.filter((cue) => cue.kind === kind);
    for (const cue of own) {
      const left = Math.min(Math.max(x(at(cue)), LEFT), right - 3), end = Math.min(x(at(cue) + cue.seconds), right);
      shape(svg, "rect", { class: kind, x: left, y: top + 3, width: Math.max(end - left - 1, 3), height: LANE - 6 });
    }
    if (own.length) label((top += LANE) - 6, name);
  }
  const playhead = shape(svg, "line", { id: "playhead", y1: TOP, y2: top });
  svg.setAttribute("height", top + 2);
  const reach = (4 * (to - from)) / width;
  return {
    dated,
    from,
    timeAt: (offset) => from + ((to - from) * Math.min(Math.max(offset - LEFT, 0), width - 1)) / width,
    move(time) {
      for (const end of ["x1", "x2"]) playhead.setAttribute(end, time >= from && time <= to ? x(time) : -10);
    },
    describe(time) {
      const rates = plotted.flatMap(({ id, segments }) => {
        const segment = segments.findLast((each) => at(each) <= time);
        return segment && sizeOf(segment) !== undefined ? `${id} ${spellRate(bitrate(segment))}` : [];
      });
      const near = inside.filter((cue) => at(cue) - reach <= time && time < at(cue) + Math.max(cue.seconds, reach));
      return [spell(time), ...rates, ...near.map((cue) => cue.text ?? `ad cue of ${cue.seconds} s`)].join(" · ");
    },
  };
}

