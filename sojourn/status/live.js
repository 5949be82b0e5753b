"use strict";
const PERIOD = 1000;
const POINTS = 120;
const depths = [];

function drawQueue() {
  depths.push(Number(document.querySelector("main").dataset.waiting));
  depths.splice(0, depths.length - POINTS);
  const peak = Math.max(...depths);
  const first = POINTS - depths.length;
  const points = depths.map((depth, i) => `L${first + i} ${19 - (18 * depth) / (peak || 1)}`);
  document.querySelector(".now path").setAttribute("d", `M${first} 20${points.join("")}V20Z`);
  document.getElementById("peak").textContent = `recent peak ${peak.toLocaleString("en")}`;
}

function show(state, text) {
  document.body.className = state;
  const pulse = document.getElementById("pulse");
  // A screen reader speaks each change to it.
  if (pulse.textContent !== text) pulse.textContent = text;
}

// Elements are changed and not replaced, so they keep their focus and their scrolling.
function update(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType === Node.TEXT_NODE) return void (old.data = fresh.data);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) old.setAttribute(name, value);
  const [had, has] = [[...old.childNodes], [...fresh.childNodes]];
  has.forEach((child, i) => (had[i] ? update(had[i], child) : old.append(child)));
  had.slice(has.length).forEach((child) => child.remove());
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(4 * PERIOD) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const fresh = page.querySelector("main[data-waiting]");
  if (!response.ok || !fresh) throw new Error("not the status page");
  if (getSelection().isCollapsed) {
    update(document.querySelector("main"), fresh);
    drawQueue();
    return show("live", "live");
  }
  const banners = document.getElementById("banners");
  if (!getSelection().containsNode(banners, true)) update(banners, page.getElementById("banners"));
  show("paused", "paused while text is selected");
}

async function tick() {
  if (!document.hidden) await refresh().catch(() => show("stale", "no answer: these figures are old"));
  setTimeout(tick, PERIOD);
}

drawQueue();
show("live", "live");
setTimeout(tick, PERIOD);
