// The plot of bitrate by segment.

const AREA = { left: 72, right: 548, top: 10, bottom: 246 };
const COLOURS = ["#5aa9ff", "#ffb454", "#5fd6a2", "#f27d9d", "#b79bff", "#e3dd6b", "#63d5e6"];
const colour = (index) => COLOURS[index % COLOURS.length];

function spellRate(bits) {
  const [size, unit] = bits >= 1e6 ? [1e6, "Mbit/s"] : [1e3, "kbit/s"];
  return `${Number((bits / size).toPrecision(3))} ${unit}`;
}

function spellTime(seconds) {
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

/** Draw the tracks. A live one is placed by date. Return a function that moves the playhead. */
function drawPlot(svg, tracks) {
  svg.replaceChildren();
  const plotted = tracks.filter((track) => track.plotted && measured(track).length);
  if (!plotted.length) return () => {};
  const dated = plotted.every((track) => track.live && track.segments[0].date);
  const at = (segment) => (dated ? segment.date : segment.start);
  const all = plotted.flatMap(measured);
  const most = (of) => all.reduce((best, segment) => Math.max(best, of(segment)), -Infinity);
  const from = -most((segment) => -at(segment)), to = most((s) => at(s) + s.seconds);
  const peak = Math.max(most(bitrate), 1000), unit = 10 ** Math.floor(Math.log10(peak / 5));
  const rise = unit * [1, 2, 5, 10].find((factor) => 5 * factor * unit >= peak);
  const rows = Math.ceil(peak / rise), { left, right, top, bottom } = AREA;
  const x = (time) => left + ((right - left) * (time - from)) / (to - from);
  const y = (bits) => bottom - ((bottom - top) * bits) / (rows * rise);

  for (let row = 0; row <= rows; row++) {
    const level = y(row * rise), label = row ? spellRate(row * rise) : "0";
    shape(svg, "line", { x1: left, x2: right, y1: level, y2: level });
    shape(svg, "text", { x: left - 8, y: level + 4, "text-anchor": "end" }, label);
  }
  const steps = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800];
  const step = steps.find((s) => 6 * s >= to - from) ?? 3600 * Math.ceil((to - from) / 21600);
  for (let time = Math.ceil(from / step) * step; time <= to; time += step) {
    const label = dated ? new Date(time * 1000).toLocaleTimeString("en-GB") : spellTime(time);
    const anchor = x(time) > right - 20 ? "end" : "middle";
    shape(svg, "text", { x: x(time), y: bottom + 17, "text-anchor": anchor }, label);
  }
  for (const track of plotted) {
    const corners = measured(track).map((s) => `${x(at(s))},${y(bitrate(s))}H${x(at(s) + s.seconds)}`);
    shape(svg, "path", { d: `M${corners.join("L")}`, stroke: colour(tracks.indexOf(track)) });
  }
  for (const segment of measured(plotted[0])) {
    const start = at(segment), middle = start + segment.seconds / 2;
    const lines = plotted.flatMap((track) => {
      const beside = track.segments.findLast((other) => at(other) <= middle);
      return beside?.size === undefined ? [] : `${track.id}: ${spellRate(bitrate(beside))}`;
    });
    const width = x(start + segment.seconds) - x(start);
    const column = shape(svg, "rect", { x: x(start), y: top, width, height: bottom - top });
    shape(column, "title", {}, lines.join("\n"));
  }
  const playhead = shape(svg, "line", { id: "playhead", y1: top, y2: bottom });
  return (time, date) => {
    const now = dated ? date : time, inside = now >= from && now <= to;
    for (const end of ["x1", "x2"]) playhead.setAttribute(end, inside ? x(now) : -10);
  };
}
