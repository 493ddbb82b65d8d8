// Draws one stage's recent values on a canvas.

const MARGIN = { right: 8, top: 8, bottom: 20 };
const SHORTEST_SPAN_S = 10;
const TIME_STEPS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21600, 86400];
const SPARSE = 60; // With fewer points than this, each gets a dot.

// A chart has `lines` and may have a `band`, `rules` and `marks`. A point is [time, value], or
// [time, low, high] in a band, and a value may be null. A colour is the name of a CSS variable.
export function draw(canvas, { lines, band = [], rules = [], marks = [] }, now) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const style = getComputedStyle(canvas);
  const use = (colour) => (pen.strokeStyle = pen.fillStyle = style.getPropertyValue(`--${colour}`));
  pen.font = `11px ${style.fontFamily}`;
  pen.lineJoin = "round";

  const points = [...lines.flatMap((line) => line.points), ...band];
  const values = [...points.flatMap((point) => point.slice(1)), ...rules.map((rule) => rule.value)];
  const { low, high, ticks } = valueAxis(values.filter(Number.isFinite), rules.length ? 0.2 : 0.06);
  const span = Math.max(SHORTEST_SPAN_S, now - points[0][0]);
  const left = 10 + Math.max(32, ...ticks.map(([, label]) => pen.measureText(label).width));
  const right = width - MARGIN.right;
  const bottom = height - MARGIN.bottom;
  const x = (time) => right - ((now - time) / span) * (right - left);
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);

  const path = (corners) => {
    pen.beginPath();
    for (const corner of corners) pen.lineTo(...corner);
  };
  const across = (value) => {
    path([[left, y(value)], [right, y(value)]]);
    pen.stroke();
  };
  const dot = (time, value) => {
    pen.beginPath();
    pen.arc(x(time), y(Math.min(high, Math.max(low, value))), 2, 0, 2 * Math.PI);
    pen.fill();
  };

  pen.textAlign = "right";
  for (const [value, label] of ticks) {
    use("line");
    across(value);
    use("faint");
    pen.fillText(label, left - 6, y(value) + 4);
  }
  const step = TIME_STEPS_S.find((seconds) => seconds >= span / (width / 90)) ?? span / 4;
  for (let ago = 0; ago <= span; ago += step) {
    pen.fillText(ago ? `−${duration(ago)}` : "now", x(now - ago) + 6, height - 3);
  }

  use("main");
  pen.globalAlpha = 0.22;
  for (const run of runs(band)) {
    const top = run.map(([time, , value]) => [x(time), y(value)]);
    path([...run.map(([time, value]) => [x(time), y(value)]), ...top.reverse()]);
    pen.fill();
  }
  pen.globalAlpha = 1;
  pen.setLineDash([5, 4]);
  for (const { value, colour } of rules) {
    use(colour);
    across(value);
  }
  pen.setLineDash([]);
  pen.lineWidth = 1.5;
  for (const line of lines) {
    use(line.colour);
    for (const run of runs(line.points)) {
      path(run.map(([time, value]) => [x(time), y(value)]));
      pen.stroke();
      if (line.points.length < SPARSE || run.length === 1) run.forEach((point) => dot(...point));
    }
  }
  for (const { time, value, colour } of marks.filter((mark) => mark.time >= now - span)) {
    use(colour);
    dot(time, value);
  }
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

// A number to as many places as it takes to show a change of `resolution`.
export function figure(value, resolution = Math.abs(value) / 1000) {
  if (!Number.isFinite(value)) return "–";
  const places = resolution > 0 ? Math.max(0, Math.ceil(-Math.log10(resolution) - 1e-9)) : 0;
  const plain = places <= 10 && Math.abs(value) < 1e12;
  return (plain ? value.toFixed(places) : value.toExponential(3)).replace("-", "−");
}

function valueAxis(values, padding) {
  const [least, most] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
  const size = Math.max(Math.abs(least), Math.abs(most));
  const margin = most - least > size * 1e-12 ? (most - least) * padding : size / 100 || 1;
  const [low, high] = [least - margin, most + margin];
  const decade = 10 ** Math.floor(Math.log10((high - low) / 5));
  const step = decade * [1, 2, 5, 10].find((factor) => decade * factor >= (high - low) / 5);
  const ticks = [0, 1, 2, 3, 4, 5].map((count) => (Math.ceil(low / step) + count) * step);
  const shown = ticks.filter((tick) => tick <= high);
  return { low, high, ticks: shown.map((tick) => [tick, figure(tick, step)]) };
}

// The stretches between missing values.
function runs(points) {
  const found = [[]];
  for (const point of points) {
    if (point.every(Number.isFinite)) found.at(-1).push(point);
    else found.push([]);
  }
  return found.filter((run) => run.length);
}
