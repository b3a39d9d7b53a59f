"use strict";
// What the other scripts share. Words go into the page as text, never as markup.

const clamp = (value, low, high) => Math.max(low, Math.min(value, high));
const grouped = (value, digits = 0) => value.toLocaleString("en", { maximumFractionDigits: digits });
const template = (id) => document.getElementById(id).content.cloneNode(true);

function element(name, ...children) {
  const made = document.createElement(name);
  made.append(...children);
  return made;
}

function shape(name, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  made.append(...children);
  return made;
}

/** Spell seconds as 0.400 s, 1:05.000 or 2:00:00.000. */
function clock(seconds, digits = 3) {
  const [whole, fraction] = Math.abs(seconds).toFixed(digits).split(".");
  const sign = seconds < 0 ? "-" : "", rest = fraction ? `.${fraction}` : "";
  if (whole < 60) return `${sign}${whole}${rest} s`;
  const two = (value) => String(Math.floor(value) % 60).padStart(2, "0");
  const minutes = whole < 3600 ? Math.floor(whole / 60) : `${Math.floor(whole / 3600)}:${two(whole / 60)}`;
  return `${sign}${minutes}:${two(whole)}${rest}`;
}

/** Turns the pages of a list of any length. `draw` gets the first index and the one after the last. */
class Pager {
  constructor(root, size, noun, draw) {
    root.append(template("pager"));
    Object.assign(this, { root, size, noun, draw, count: 0, page: 0 });
    [this.before, this.after, this.slider, this.output] = root.querySelectorAll("button, input, output");
    this.before.onclick = () => this.turnTo(this.page - 1);
    this.after.onclick = () => this.turnTo(this.page + 1);
    this.slider.oninput = () => this.turnTo(this.slider.valueAsNumber);
  }

  reveal(index) {
    this.turnTo(Math.floor(index / this.size));
  }

  turnTo(page) {
    const last = Math.max(Math.ceil(this.count / this.size) - 1, 0);
    this.page = clamp(page, 0, last);
    Object.assign(this.slider, { max: last, value: this.page });
    this.before.disabled = this.after.disabled = this.slider.disabled = !last;
    const from = this.page * this.size, to = Math.min(from + this.size, this.count);
    const range = `${grouped(from + 1)} to ${grouped(to)} of ${grouped(this.count)}`;
    this.output.textContent = `${this.noun}: ${this.count ? range : "none"}`;
    this.draw(from, to);
  }
}
