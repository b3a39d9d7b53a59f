"use strict";
// What the other scripts share. Names go into the page as text, never as markup.

const find = (selector) => document.querySelector(selector);
const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
const FACTS = JSON.parse(find("nav").dataset.facts);

function element(name, text = "") {
  return Object.assign(document.createElement(name), { textContent: text });
}

/** Return the URL of a file beside the page. The page's own query may hold a token. */
function beside(name, more = "") {
  const url = new URL(name, location.href);
  url.search = [location.search.slice(1), more].filter(Boolean).join("&");
  return url.href;
}

/** Return a URL as a path from the page's folder. */
function pathOf(url) {
  const path = new URL(url, location.href).pathname;
  return path.startsWith(location.pathname) ? path.slice(location.pathname.length) : path;
}

/** An error has a `status` if the server answered. */
async function request(url, method = "GET", seconds = 10) {
  const response = await fetch(url, { method, signal: AbortSignal.timeout(1000 * seconds) });
  if (response.ok) return response;
  const { status } = response, cause = status === 404 ? "is missing" : "is refused";
  throw Object.assign(new Error(`${pathOf(url) || "The page"} ${cause} (${status}).`), { status });
}

const readText = async (url) => (await request(url)).text();
const tagOf = async (url) => (await request(url, "HEAD")).headers.get("ETag")?.replace(/^W\//, "");

async function reloadIfChanged() {
  if (((await tagOf(location.href)) ?? FACTS.tag) !== FACTS.tag) location.reload();
}

/** The tab keeps the user's choices over a reload, if the browser allows storage. */
function kept(name, value) {
  try {
    if (value !== undefined) sessionStorage.setItem(name, value);
    return sessionStorage.getItem(name) ?? "";
  } catch {
    return (kept[name] = value ?? kept[name] ?? "");
  }
}

