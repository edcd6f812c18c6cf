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

function chart(recent = {time: []}) {
  const svg = place("chart"), {width, height} = svg.getBoundingClientRect(), count = recent.time.length;
  const values = Object.keys(LINES).flatMap(key => recent[key] ?? []).filter(value => value != null);
  svg.replaceChildren();
  if (!values.length) return;
  const low = Math.min(...values), span = Math.max(...values) - low || 1;
  const x = k => 60 + (width - 65) * k / Math.max(count - 1, 1);
  const y = value => height - 30 - (height - 40) * (value - low) / span;
  for (const value of [0, 0.25, 0.5, 0.75, 1].map(share => low + share * span)) {
    svg.append(shape("path", {d: `M60 ${y(value)}H${width}`, stroke: "#e6eaee"}));
    svg.append(shape("text", {x: 54, y: y(value) + 4, "text-anchor": "end"}, figure(value)));
  }
  svg.append(shape("text", {x: 60, y: height - 8}, clock(recent.time[0])));
  svg.append(shape("text", {x: width, y: height - 8, "text-anchor": "end"}, clock(recent.time[count - 1])));
  for (const [key, stroke] of Object.entries(LINES).reverse()) {
    const line = recent[key];
    const d = line.map((value, k) => value == null ? "" : `${line[k - 1] == null ? "M" : "L"}${x(k)} ${y(value)}`);
    svg.append(shape("path", {d: d.join(""), stroke, id: key}));
  }
}

function show(now) {
  place("answer").textContent = now.answer + (now.time == null ? "" : ` The last step was at ${clock(now.time)}.`);
  document.body.classList.toggle("alarm", now.alarms.length > 0);
  list("warnings", now.alarms.map(alarm => `Since ${clock(alarm.since)}: ${alarm.message}`));
  tiles("now", {
    "Set-point (kW)": now.setpoint_kw, "Metered (kW)": now.metered_kw, "Recent RMSE (kW)": now.rmse_kw,
    "Loads": now.loads, "Steps": now.steps, "Time to broadcast (ms)": now.latency_ms,
  });
  chart(now.recent);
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
  const now = await fetch("status.json", {signal: AbortSignal.timeout(5000)}).then(r => r.json()).catch(() => null);
  setTimeout(refresh, 1000);
  document.body.classList.toggle("lost", !now);
  if (now) show(now);
  else place("answer").textContent = "The service does not answer, so these figures are out of date.";
}

refresh();
