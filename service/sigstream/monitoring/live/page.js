// Polls the service and shows its answer. Text goes in as text nodes only, never as markup.

import { draw, duration, figure } from "./chart.js";

const POLL_MS = 250;
const PATIENCE_MS = 5000;
const RATE_OVER_S = 3;
const SPARE_COLOURS = ["main", "upper", "lower", "second"];

const MISFIT =
  "The readings have long been far from the size that the model expects, so this band is wrong. " +
  "Run `sigstream fit kalman` on a recording.";

const byId = (id) => document.getElementById(id);
let trace = { of: null };
let answers = []; // Those of the last few seconds, for rates.

function element(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const faint = (...children) => element("span", { class: "faint" }, ...children);
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const address = (pipeline, stream) => `#${new URLSearchParams({ pipeline, stream })}`;

// Changes only what differs, so that focus, clicks, scrolling and selections outlast a poll.
function update(parent, wanted) {
  wanted.forEach((fresh, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(fresh);
    else if (old.nodeName === "CANVAS") old.setAttribute("aria-label", fresh.ariaLabel);
    else if (!old.cloneNode().isEqualNode(fresh.cloneNode())) old.replaceWith(fresh);
    else update(old, [...fresh.childNodes]);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

function pipelineCard(pipeline, index, now) {
  const [oldest] = answers;
  const outputs = pipeline.outputs - (oldest.pipelines[index]?.outputs ?? 0);
  const rate = now > oldest.now ? Math.max(0, outputs) / (now - oldest.now) : 0;
  const links = pipeline.streams.map(({ name, at, decision, doubtful }) => {
    const href = address(pipeline.name, name);
    const age = now - at < 2 ? "now" : `${duration(now - at)} ago`;
    return element(
      "a",
      { class: "row", href, ...(href === trace.of ? { "aria-current": "true" } : {}) },
      element("span", {}, name, doubtful ? element("b", { class: "upper" }, " · doubtful") : ""),
      faint(decision === null ? age : `${decision} · ${age}`),
    );
  });
  const unlisted = pipeline.found - links.length;
  return element(
    "section",
    { class: "card" },
    element("h3", {}, pipeline.name),
    element("code", {}, pipeline.input),
    element("div", { class: "stages" }, ...pipeline.stages.map((type) => element("span", {}, type))),
    faint(`${counted(pipeline.known, "stream")} · ${figure(rate, rate < 10 ? 0.1 : 1)} outputs/s`),
    element("div", { class: "faint bad" }, pipeline.errors ? counted(pipeline.errors, "error") : ""),
    element("div", { class: "faint upper" }, pipeline.warnings ? counted(pipeline.warnings, "warning") : ""),
    element("div", { class: "streams" }, ...links),
    faint(unlisted ? `${unlisted.toLocaleString("en")} more: find one by its name` : ""),
  );
}

function newsItem({ at, pipeline, stream }, headline, ...details) {
  const time = new Date(at * 1000).toLocaleTimeString([], { hourCycle: "h23" });
  return element(
    "li",
    {},
    element("div", { class: "row" }, headline, element("time", { class: "faint" }, time)),
    element("div", { class: "faint" }, `${pipeline} / ${stream}`, ...details),
  );
}

function decisionItem(row) {
  const name = element("b", { class: row.llr > 0 && row.decision !== "normal" ? "upper" : "lower" }, row.decision);
  return newsItem(row, name, ` · llr ${figure(row.llr, 0.1)}`);
}

function errorItem(row) {
  const code = element("b", { class: row.code === "warning" ? "upper" : "bad" }, row.code);
  return newsItem(row, code, element("p", {}, row.reason), element("code", {}, row.payload));
}

// How to draw a stage goes by the values that it gives, so stages of other packages fit in too.
function chartOf(index) {
  const points = trace.points.map(([time, stages]) => [time, stages[index] ?? {}]);
  const last = points.findLast(([, values]) => Object.keys(values).length)?.[1];
  if (!last) return null;
  const line = (key, colour) => ({ colour, points: points.map(([time, v]) => [time, v[key]]) });
  const decibels = (key) => `${figure(last[key], 0.1)} dB`;
  if ("mic_db" in last && "cleaned_db" in last) {
    return {
      title: "Microphone and cleaned level",
      lines: [line("mic_db", "second"), line("cleaned_db", "main")],
      readings: [
        ["microphone", decibels("mic_db"), "second"],
        ["cleaned", decibels("cleaned_db"), "main"],
        ["ERLE", decibels("erle_db")],
      ],
    };
  }
  if ("x" in last && "std" in last) {
    const edges = ({ x, std }) => (x === null ? [null, null] : [x - 2 * std, x + 2 * std]);
    const shown = (value) => figure(value, last.std / 10 || undefined);
    return {
      title: "Estimate, with a band of 2σ",
      advice: last.doubtful ? MISFIT : "",
      lines: [line("x", "main")],
      band: points.map(([time, values]) => [time, ...edges(values)]),
      readings: [["estimate", shown(last.x), "main"], ["σ", shown(last.std)]],
    };
  }
  if ("learning" in last && "llr" in last) {
    const sides = ["upper", "lower"].filter((side) => side in last);
    const mark = ([time, value]) => ({ time, value, colour: value < last.upper ? "lower" : "upper" });
    const names = { upper: "alarm above", lower: "normal below" };
    return {
      title: "Evidence against normal",
      advice: last.learning ? "Still learning what is normal." : "",
      lines: [line("llr", "main")],
      rules: sides.map((colour) => ({ value: last[colour], colour })),
      marks: trace.decisions.map(mark),
      readings: [
        ["now", figure(last.llr, 0.1), "main"],
        ...sides.map((side) => [names[side], figure(last[side], 0.1), side]),
      ],
    };
  }
  if ("llr" in last && "upper" in last && "lower" in last) {
    const sides = ["upper", "lower"];
    const mark = ([time, value]) => ({ time, value, colour: sides[value > 0 ? 0 : 1] });
    return {
      title: "Log likelihood ratio",
      lines: [line("llr", "main")],
      rules: sides.map((colour) => ({ value: last[colour], colour })),
      marks: trace.decisions.map(mark),
      readings: [
        ["now", figure(last.llr, 0.1), "main"],
        ["h1 above", figure(last.upper, 0.1), "upper"],
        ["h2 below", figure(last.lower, 0.1), "lower"],
      ],
    };
  }
  const keys = Object.keys(last).map((key, at) => [key, SPARE_COLOURS[at % SPARE_COLOURS.length]]);
  return {
    title: "Latest values",
    lines: keys.map(([key, colour]) => line(key, colour)),
    readings: keys.map(([key, colour]) => [key, figure(last[key]), colour]),
  };
}

function chartCard({ title, type, readings, advice = "" }) {
  const legend = readings.map(([name, value, colour]) => {
    const swatch = colour ? [element("i", { class: colour })] : [];
    return faint(...swatch, `${name} `, element("b", {}, value));
  });
  return element(
    "figure",
    { class: "card" },
    element(
      "figcaption",
      { class: "row" },
      element("h3", {}, `${title} `, faint(type)),
      element("div", { class: "readings" }, ...legend),
    ),
    element("div", { class: "upper" }, advice),
    element("canvas", { role: "img", "aria-label": title }),
  );
}

function showStream(answer, { pipeline, stream }) {
  const types = answer.pipelines.find(({ name }) => name === pipeline)?.stages ?? [];
  const charts = types.map((type, index) => ({ type, ...chartOf(index) })).filter((c) => c.lines);
  const inputs = answer.pipelines.map(({ input }) => input).join(" or ");
  let hint = "This stream has no values to show yet. They appear as its messages come.";
  if (!answer.trace) hint = "Nothing has come from this stream since the service started.";
  if (stream === undefined) hint = `No stream yet. Publish to ${inputs}.`;
  byId("title").textContent = stream === undefined ? "Waiting" : `${pipeline} / ${stream}`;
  byId("hint").textContent = hint;
  byId("hint").hidden = charts.length > 0;
  update(byId("charts"), charts.map(chartCard));
  const canvases = byId("charts").querySelectorAll("canvas");
  charts.forEach((chart, index) => draw(canvases[index], chart, answer.now));
}

function showStatus(trouble) {
  update(byId("status"), [new Text(trouble ?? "ready")]);
  byId("status").className = trouble ? "" : "good";
}

function extendTrace({ trace: news, most_points: most }) {
  for (const key of news ? ["points", "decisions"] : []) {
    const last = trace[key].at(-1)?.[0] ?? 0;
    trace[key] = [...trace[key], ...news[key].filter(([time]) => time > last)].slice(-most);
  }
}

async function poll() {
  const chosen = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  const of = address(chosen.pipeline, chosen.stream);
  if (trace.of !== of) trace = { of, points: [], decisions: [] };
  const since = trace.points.at(-1)?.[0] ?? 0;
  const query = new URLSearchParams({ ...chosen, since, find: byId("find").value });
  let answer;
  try {
    const response = await fetch(`live.json?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    answer = await response.json();
  } catch {
    trace = { of: null }; // It may come back with other stages.
    return showStatus("the service doesn't answer");
  }
  const first = answer.pipelines.find(({ streams }) => streams.length);
  if (chosen.stream === undefined && first) {
    history.replaceState(null, "", address(first.name, first.streams[0].name));
    return poll();
  }
  answers = [...answers.filter(({ now }) => now > answer.now - RATE_OVER_S), answer];
  extendTrace(answer);
  showStatus(answer.trouble);
  byId("replica").textContent = answer.shard ? `shard ${answer.shard}` : "";
  update(byId("pipelines"), answer.pipelines.map((p, at) => pipelineCard(p, at, answer.now)));
  update(byId("decisions"), answer.decisions.map(decisionItem));
  update(byId("errors"), answer.errors.map(errorItem));
  showStream(answer, chosen);
}

for (;;) {
  if (!document.hidden) await poll().catch(reportError);
  await new Promise((resolve) => setTimeout(resolve, POLL_MS));
}
