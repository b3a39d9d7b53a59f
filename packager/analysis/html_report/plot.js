// Draws sizes and bit rate between two decode times, in the window's own pixels.

const LEFT = 58, LETTER = 8, COLUMN = 3, FILL = 0.85, MARK_ROOM = 9, BOUND_ROOM = 24;
const SIZES = { top: 36, floor: 196 }, RATES = { top: 268, floor: 348 };
const CLOCK_STEPS = [15, 30, 60, 120, 300, 600, 900, 1800, 3600];
const MARKS = {
  key: (x, y) => `M${x} ${y - 11}l5 5l-5 5l-5 -5z`,
  I: (x, y) => `M${x - 3.5} ${y - 6}a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0 -7 0`,
};

function roundStep(rough) {
  const power = 10 ** Math.floor(Math.log10(rough));
  return [1, 2, 5, 10].find((n) => n * power >= rough) * power;
}

const path = (name, pieces) => shape("path", { class: name, d: pieces.join("") });
const label = (words, x, y, anchor = "start") => shape("text", { x, y, "text-anchor": anchor }, words);
const bar = (x, width, y, floor) => `M${x} ${floor}V${Math.min(y, floor - 1)}h${width}V${floor}z`;

class Plot {
  constructor(svg, samples) {
    Object.assign(this, { svg, samples, from: 0, to: samples.end });
    this.floor = (samples.timescale ? RATES : SIZES).floor;
    svg.setAttribute("height", this.floor + 26);
  }

  x(ticks) { return LEFT + clamp((ticks - this.from) / (this.to - this.from), 0, 1) * this.width; }
  ticksAt(x) { return this.from + clamp((x - LEFT) / this.width, 0, 1) * (this.to - this.from); }
  column(ticks) { return Math.floor((this.x(ticks) - LEFT) / COLUMN); }
  holds(from, to) { return from <= this.to && (to > this.from || from >= this.from); }

  /** Return the sample that a tap means: where many share a column, the largest. */
  sampleAt(x) {
    const ticks = this.ticksAt(x), there = this.columns[this.column(ticks)];
    if (!there || this.inView * COLUMN <= this.width) return this.samples.at(ticks);
    return Object.values(there).sort((a, b) => this.samples.size[b] - this.samples.size[a])[0];
  }

  draw(chosen) {
    const { samples, svg } = this;
    this.width = Math.max(svg.clientWidth - LEFT - 8, 1);
    this.gather();
    svg.replaceChildren(this.band = shape("rect", { class: "band", y: SIZES.top, height: this.floor - SIZES.top }));
    this.drawTimes();
    this.showsBounds = this.bounds.length * BOUND_ROOM <= this.width;
    if (this.showsBounds) svg.append(path("bound", this.bounds.map((at) => `M${this.x(at)} ${SIZES.top - 12}V${SIZES.floor}`)));
    if (samples.timescale) this.drawRates();
    this.drawSizes();
    const from = samples.dts[chosen], to = from + samples.duration[chosen];
    if (!this.holds(from, to)) return;
    const x = this.x(from) + (FILL * (this.x(to) - this.x(from))) / 2;
    const cursor = path("cursor", [`M${x} ${SIZES.top - 16}V${SIZES.floor}`, `M${x} ${RATES.top}V${RATES.floor}`]);
    svg.insertBefore(cursor, svg.querySelector(".mark"));
  }

  /** Find the segment bounds in view, and the largest sample of each kind in each column. */
  gather() {
    const { samples } = this, { dts, duration, size, segment } = samples;
    Object.assign(this, { columns: [], bounds: [], inView: 0, most: 1 });
    for (let i = 0; i < samples.length; i++) {
      if (!this.holds(dts[i], dts[i] + duration[i])) continue;
      const there = (this.columns[this.column(dts[i])] ??= {}), kind = samples.kind(i);
      if (there[kind] === undefined || size[i] > size[there[kind]]) there[kind] = i;
      if (segment[i] && segment[i] !== segment[i - 1] && dts[i] >= this.from) this.bounds.push(dts[i]);
      this.most = Math.max(this.most, size[i]);
      this.inView++;
    }
  }

  /** Draw a vertical axis, and return the function from a value to its height. */
  scale(title, { top, floor }, most) {
    const y = (value) => floor - (value / most) * (floor - top), step = roundStep(most / 4);
    this.svg.append(label(title, 0, top === SIZES.top ? 14 : top - 18));
    for (let value = 0; value <= most; value += step) {
      const words = value.toLocaleString("en", { notation: most < 1e5 ? "standard" : "compact", maximumSignificantDigits: 3 });
      this.svg.append(path("grid", [`M${LEFT} ${y(value)}h${this.width}`]), label(words, LEFT - 6, y(value) + 4, "end"));
    }
    return y;
  }

  drawTimes() {
    const { samples } = this, unit = samples.timescale || 1;
    const room = LETTER * samples.time(this.to).length;
    const rough = ((this.to - this.from) / unit) * Math.min(room / this.width, 0.5);
    const step = !samples.timescale ? roundStep(Math.max(rough, 1))
      : rough <= 10 ? roundStep(rough) : CLOCK_STEPS.find((n) => n >= rough) ?? 3600 * roundStep(rough / 3600);
    const digits = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 9);
    const first = Math.ceil((samples.origin + this.from) / unit / step);
    for (let n = 0, taken = 0; n <= this.width / room + 2; n++) {
      const ticks = (first + n) * step * unit - samples.origin, x = this.x(ticks);
      if (ticks > this.to + 0.01) break;
      const words = samples.time(ticks, digits), half = (LETTER * words.length) / 2;
      const inside = clamp(x, half, LEFT + this.width + 8 - half);
      if (inside - half < taken) continue;
      taken = inside + half + 4;
      for (const { floor } of samples.timescale ? [SIZES, RATES] : [SIZES]) {
        this.svg.append(path("grid", [`M${x} ${floor}v5`]), label(words, inside, floor + 21, "middle"));
      }
    }
  }

  drawSizes() {
    const { samples } = this, { dts, duration, size } = samples;
    const y = this.scale("Sample size, bytes", SIZES, this.most), marks = [], marked = {};
    const crowded = this.inView * COLUMN > this.width;
    this.columns.forEach((there, column) => {
      for (const [kind, i] of Object.entries(there).sort((a, b) => size[b[1]] - size[a[1]])) {
        const x = crowded ? LEFT + column * COLUMN : this.x(dts[i]);
        const width = Math.max(FILL * (this.x(dts[i] + duration[i]) - this.x(dts[i])), crowded ? COLUMN : 1);
        this.svg.append(path(`bar ${kind}`, [bar(x, width, y(size[i]), SIZES.floor)]));
        if (!MARKS[kind] || x - marked[kind] < MARK_ROOM) continue;
        marks.push(path(`mark ${kind}`, [MARKS[kind](x + width / 2, y(size[i]))]));
        marked[kind] = x;
      }
    });
    this.svg.append(...marks);
  }

  drawRates() {
    const peaks = []; // the highest window that starts in each column
    for (const window of this.samples.rates.values()) {
      const column = this.column(window.from);
      if (this.holds(window.from, window.to) && !(peaks[column]?.rate > window.rate)) peaks[column] = window;
    }
    const y = this.scale("Bit rate in each second, kbit/s", RATES, peaks.reduce((most, { rate }) => Math.max(most, rate), 0) || 1);
    this.svg.append(path("rate", peaks.map(({ from, to, rate }, column) => {
      const x = LEFT + column * COLUMN;
      return bar(x, Math.max(this.x(to) - x, COLUMN), y(rate), RATES.floor);
    })));
  }

  /** Shade what is being dragged over. */
  shade(one, other) {
    this.band.setAttribute("x", Math.min(one, other));
    this.band.setAttribute("width", Math.abs(one - other));
  }

  legend() {
    const entry = (words, ...parts) => element("span", shape("svg", { "aria-hidden": true }, ...parts), words);
    const entries = Object.keys(KINDS).filter((kind) => this.samples.kinds.includes(kind)).map((kind) =>
      entry(KINDS[kind], path(kind, [bar(2, 10, 12, 22)]), path(`mark ${kind}`, [MARKS[kind]?.(7, 12)])));
    const { segmentCounts, segmentWord } = this.samples;
    if (segmentCounts.length) entries.push(entry(`start of a ${segmentWord}`, path("bound", ["M7 4V22"])));
    return entries;
  }

  /** Say what is in view, and what is left out at this scale. */
  caption() {
    const { samples, inView, bounds } = this;
    return [
      `Decode time ${samples.time(this.from)} to ${samples.time(this.to)}.`,
      inView * COLUMN > this.width && `Of ${grouped(inView)} samples, each column shows the largest of each kind.`,
      !this.showsBounds && `Zoom in to see where the ${grouped(bounds.length)} ${samples.segmentWord}s start.`,
    ].filter(Boolean).join(" ");
  }
}
