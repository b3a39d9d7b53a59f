// The samples of one track, from the columns of columns.py. Times are ticks from `start`.

const KINDS = {
  key: "key frame", I: "I, not key", P: "P", B: "B", sync: "sync", other: "not sync",
};

function places(gaps, lengths) {
  let end = 0;
  return gaps.map((gap, i) => (end += gap + lengths[i]) - lengths[i]);
}

class Samples {
  constructor(columns) {
    Object.assign(this, columns);
    this.length = this.size.length;
    this.origin = Number(this.start) + this.editOffset;
    this.dts = places(this.timeGaps, this.duration);
    this.offset = this.byteGaps && places(this.byteGaps, this.size);
    this.kinds = this.labels.map(([sync, picture]) => (sync ? (this.video ? "key" : "sync") : picture || "other"));
    this.end = this.dts.reduce((end, dts, i) => Math.max(end, dts + this.duration[i]), 1);
    this.largest = this.size.reduce((best, size, i) => (size > this.size[best] ? i : best), 0);
    this.bytes = this.size.reduce((sum, size) => sum + size);
    this.number = this.skipped.map((skipped, i) => i + 1 + skipped);
    let segment = 0, last = this.segmentCounts.reduce((rest, count) => rest - count, this.count);
    this.segment = this.number.map((number) => { // 0 for the samples of a moov
      while (number > last) last += this.segmentCounts[segment++];
      return segment;
    });
    this.rates = new Map();
    if (this.timescale) this.measureRates();
  }

  /** Windows last a second. A short last one joins the one before. */
  measureRates() {
    this.lastWindow = Math.max(Math.round(this.end / this.timescale), 1) - 1;
    for (let i = 0; i < this.length; i++) {
      const n = this.windowOf(i);
      if (!this.rates.has(n)) {
        const from = n * this.timescale, to = n === this.lastWindow ? this.end : from + this.timescale;
        this.rates.set(n, { from, to, first: i, bytes: 0 });
      }
      this.rates.get(n).bytes += this.size[i];
    }
    for (const window of this.rates.values()) {
      window.rate = this.rate(window.bytes, window.to - window.from);
      if (!this.peak || window.rate > this.peak.rate) this.peak = window;
    }
  }

  windowOf(i) { return Math.min(Math.floor(this.dts[i] / this.timescale), this.lastWindow); }
  rate(bytes, ticks) { return (bytes * 8 * this.timescale) / Math.max(ticks, 1) / 1000; }
  kind(i) { return this.kinds[this.label[i]]; }
  remarks(i) { return this.labels[this.label[i]][2]; }
  exact(ticks) { return BigInt(this.start) + BigInt(ticks); }
  span(ticks, digits) { return this.timescale ? clock(ticks / this.timescale, digits) : `${Math.round(ticks)} ticks`; }
  time(ticks, digits) { return this.span(this.origin + ticks, digits); }
  shownAt(i) { return this.time(this.dts[i] + this.delay[i]); }

  type(i) {
    const [sync, picture] = this.labels[this.label[i]];
    return KINDS[this.kind(i)] + (sync && picture ? ` (${picture})` : "");
  }

  /** Return the last sample to start by a time. Times may go back, so this cannot bisect. */
  at(ticks) {
    let best = this.dts.indexOf(0);
    this.dts.forEach((dts, i) => { if (dts <= ticks && dts > this.dts[best]) best = i; });
    return best;
  }

  /** Return the functions that give the numbers of a sample, by name. */
  numbers() {
    return {
      size: (i) => this.size[i],
      dts: (i) => this.exact(this.dts[i]),
      pts: (i) => this.exact(this.dts[i] + this.delay[i]),
      duration: (i) => this.duration[i],
      ...(this.offset && { offset: (i) => this.offset[i] }),
      ...(this.segmentCounts.length && { [this.segmentWord]: (i) => this.segment[i] }),
    };
  }

  /** Return the same for all that is shown of a sample. */
  fields() {
    return {
      sample: (i) => this.number[i],
      type: (i) => this.type(i),
      decoded: (i) => this.time(this.dts[i]),
      shown: (i) => this.shownAt(i),
      ...this.numbers(),
      "flags {groups} [units]": (i) => this.remarks(i),
    };
  }

  /** Return the samples of a kind that meet each term: a word, a number, or such as size>5000. */
  search(kind, query) {
    const numbers = { sample: (i) => this.number[i], ...this.numbers() };
    const terms = query.toLowerCase().replace(/\s*([<>=]+)\s*/g, "$1").match(/\S+/g) ?? [];
    const tests = terms.map((term) => {
      const [, name, sign, digits] = term.match(/^(?:#|(\w+)([<>]=?|=))?(\d[\d,]*)$/) ?? [];
      if (digits && Object.hasOwn(numbers, name ?? "sample")) {
        const number = numbers[name ?? "sample"], limit = BigInt(digits.replaceAll(",", ""));
        const [less, same, more] = [..."<=>"].map((each) => (sign ?? "=").includes(each));
        return (i) => (number(i) < limit ? less : number(i) > limit ? more : same);
      }
      const has = this.labels.map(([, , remarks]) => remarks.toLowerCase().includes(term));
      const named = this.kinds.map((each) => each.toLowerCase() === term);
      const meets = term.length === 1 ? named : has.map((each, n) => each || named[n]);
      return (i) => meets[this.label[i]];
    });
    if (kind) tests.unshift((i) => this.kind(i) === kind);
    const found = [];
    for (let i = 0; i < this.length; i++) if (tests.every((test) => test(i))) found.push(i);
    return found;
  }
}
