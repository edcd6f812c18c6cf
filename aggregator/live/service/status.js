// Every text is set with textContent, so that no name can become markup.
const LINES = {setpoint_kw: "#222", metered_kw: "#0072B2", estimated_kw: "#D55E00"};
const place = id => document.getElementById(id);
const figure = value =>
  value == null ? "–" : value.toLocaleString("en", {maximumFractionDigits: Math.abs(value) < 100 ? 1 : 0});
const clock = time => new Date(1000 * time).toISOString().slice(11, 19) + " UTC";

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function list(id, texts = []) {
  place(id).replaceChildren(...texts.map(text => element("li", text)));
}

function tiles(id, values) {
  const tile = ([name, value]) => element("div", element("dt", name), element("dd", figure(value)));
  place(id).replaceChildren(...Object.entries(values).map(tile));
}

function names(id, found, count, words) {
  const shown = count > found?.length ? ` These are the first ${found.length}.` : "";
  place(`${id}-count`).textContent = count ? `Loads that ${words}: ${figure(count)}.${shown}` : "";
  list(id, found);
}

const ASKS = {
  shed_share: value => `shed ${figure(100 * value)}%`,
  kw: value => `draw ${figure(value)} kW`,
  limit_kw: value => `keep under ${figure(value)} kW`,
  energy_price: value => `energy costs ${figure(value)} a MWh`,
};
const moment = time => new Date(1000 * time).toISOString().slice(0, 16).replace("T", " ") + " UTC";

// Draws the axes, and returns the functions that place a time and a value.
function axes(svg, first, last, values, label) {
  const {width, height} = svg.getBoundingClientRect();
  const low = Math.min(...values), span = Math.max(...values) - low || 1;
  const x = time => 60 + (width - 65) * (time - first) / (last - first || 1);
  const y = value => height - 30 - (height - 40) * (value - low) / span;
  for (const value of [0, 0.25, 0.5, 0.75, 1].map(share => low + share * span)) {
    svg.append(shape("path", {d: `M60 ${y(value)}H${width}`, stroke: "#e6eaee"}));
    svg.append(shape("text", {x: 54, y: y(value) + 4, "text-anchor": "end"}, figure(value)));
  }
  svg.append(shape("text", {x: 60, y: height - 8}, label(first)));
  svg.append(shape("text", {x: width, y: height - 8, "text-anchor": "end"}, label(last)));
  return [x, y];
}

function shade(svg, left, right) {
  const height = svg.getBoundingClientRect().height - 40;
  svg.append(shape("rect", {x: left, y: 10, width: Math.max(right - left, 2), height, class: "event"}));
}

function chart(recent = {time: []}) {
  const svg = place("chart");
  const values = Object.keys(LINES).flatMap(key => recent[key] ?? []).filter(value => value != null);
  svg.replaceChildren();
  if (!values.length) return;
  const [x, y] = axes(svg, recent.time[0], recent.time.at(-1), values, clock);
  recent.in_event.forEach((is, k) => {
    if (!is || recent.in_event[k - 1]) return;
    shade(svg, x(recent.time[k]), x(recent.time.at(recent.in_event.indexOf(false, k))));
  });
  for (const [key, stroke] of Object.entries(LINES).reverse()) {
    const line = recent[key];
    const point = (value, k) => `${line[k - 1] == null ? "M" : "L"}${x(recent.time[k])} ${y(value)}`;
    const d = line.map((value, k) => value == null ? "" : point(value, k));
    svg.append(shape("path", {d: d.join(""), stroke, id: key}));
  }
}

function plan(all = [], time, events = []) {
  const svg = place("plan"), end = block => block.start + block.duration_s;
  const blocks = all.filter(block => end(block) > time);
  place("market").hidden = !blocks.length;
  svg.replaceChildren();
  if (!blocks.length) return;
  const top = block => block.baseline_kw + block.add_kw, bottom = block => block.baseline_kw - block.shed_kw;
  const values = blocks.flatMap(block => [top(block), bottom(block), block.left_alone_kw ?? top(block)]);
  const [x, y] = axes(svg, blocks[0].start, end(blocks.at(-1)), [0, ...values], moment);
  for (const block of blocks) {
    const size = {width: x(end(block)) - x(block.start), height: y(bottom(block)) - y(top(block))};
    svg.append(shape("rect", {x: x(block.start), y: y(top(block)), ...size, class: "offer"}));
  }
  for (const event of events) {
    const from = Math.max(event.start, blocks[0].start), to = Math.min(event.end, end(blocks.at(-1)));
    if (from < to && event.ask != "energy_price") shade(svg, x(from), x(to));
  }
  for (const [key, stroke] of Object.entries({left_alone_kw: "#777", baseline_kw: "#0072B2"})) {
    const known = blocks.filter(block => block[key] != null);
    const d = known.map(block => `M${x(block.start)} ${y(block[key])}H${x(end(block))}`);
    svg.append(shape("path", {d: d.join(""), stroke}));
  }
}

async function home() {
  const name = place("name").value || place("name").placeholder;
  const found = name && await read(`home.json?load=${encodeURIComponent(name)}`);
  const words = found && `The load ${name} is ${found.on ? "running" : "not running"}, by the estimate.`
    + (found.opted_out ? " Its customer has opted out." : "") + (found.silent ? " It has stopped reporting." : "");
  place("home-answer").textContent = words || (name ? "The fleet has no load of that name." : "");
  tiles("home", !found ? {} : {
    "Temperature (°C)": found.temperature_c, "Set-point (°C)": found.setpoint_c,
    "Lowest allowed (°C)": found.lowest_c, "Highest allowed (°C)": found.highest_c, "Running power (kW)": found.power_kw,
  });
}

function read(route) {
  return fetch(route, {signal: AbortSignal.timeout(5000)}).then(answer => answer.json()).catch(() => null);
}

function show(now) {
  place("answer").textContent = now.answer + (now.time == null ? "" : ` The last step was at ${clock(now.time)}.`);
  document.body.classList.toggle("alarm", now.alarms.length > 0);
  const others = now.alarms.filter(alarm => !now.answer.includes(alarm.message));
  list("warnings", others.map(alarm => `Since ${clock(alarm.since)}: ${alarm.message}`));
  tiles("now", {
    "Set-point (kW)": now.setpoint_kw, "Metered (kW)": now.metered_kw, "Recent RMSE (kW)": now.rmse_kw,
    "Loads": now.loads, "Steps": now.steps, "Time to broadcast (ms)": now.latency_ms,
    "Committed (kW)": now.committed_kw, "Running score (%)": now.score == null ? null : 100 * now.score,
    "Metered share (%)": now.coverage == null ? null : 100 * now.coverage, "Opted out": now.opted_out_loads,
  });
  chart(now.recent);
  plan(now.plan?.blocks, now.time, now.events);
  place("utility").hidden = !now.events?.length;
  const stage = each => each.end <= now.time ? " It has ended." : each.start <= now.time ? " It is on now." : "";
  list("events", now.events?.map(each =>
    `${each.event}: ${ASKS[each.ask](each.value)}, from ${moment(each.start)} to ${moment(each.end)}.${stage(each)}`));
  place("name").placeholder = now.example_load ?? "";
  home();
  tiles("headroom", {
    "Baseline (kW)": now.own_baseline_kw, "More power (kW)": now.up_kw, "Less power (kW)": now.down_kw,
    "More energy (kWh)": now.up_kwh, "Less energy (kWh)": now.down_kwh,
  });
  names("silent", now.silent, now.silent_loads, "have stopped reporting");
  names("unheard", now.unheard, now.unheard_loads, "have sent nothing since the service started");
  if (!now.silent_loads && !now.unheard_loads) place("silent-count").textContent = "None.";
  const dropped = Object.entries(now.dropped).filter(([, count]) => count);
  place("dropped").textContent = dropped.map(([cause, count]) => `${cause}: ${figure(count)}`).join(", ") || "None.";
  place("version").textContent = `tcl-aggregator ${now.version}`;
}

async function refresh() {
  const now = await read("status.json");
  setTimeout(refresh, 1000);
  document.body.classList.toggle("lost", !now);
  if (now) show(now);
  else place("answer").textContent = "The service does not answer, so these figures are out of date.";
}

refresh();
