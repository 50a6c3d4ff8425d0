
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const products = data.products.map((product, index) => ({ ...product, index }));

const fixed = (value, digits) =>
  value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const twoDecimals = new Intl.NumberFormat("en", { minimumFractionDigits: 2, maximumFractionDigits: 2 });
function money(value) {
  if (value === null) return "–";
  return value && Math.abs(value) < 0.1 ? value.toPrecision(3) : twoDecimals.format(value);
}
const amount = (value) => (Math.abs(value) >= 100 ? fixed(value, 0) : money(value));
function percent(share) {
  const size = (100 * Math.abs(share)).toFixed(Math.abs(share) < 0.1 ? 1 : 0);
  return `${+size === 0 ? "" : share < 0 ? "−" : "+"}${size}%`;
}
const chance = (share) => (share <= 0.02 ? "<2%" : share >= 0.98 ? ">98%" : `${Math.round(100 * share)}%`);
const signed = (value) => value.toFixed(1).replace("-", "−");
const range = (ends, format) => ends.map(format).join(" to ");
const figure = (name, value, note) => html("div", {}, html("span", {}, name), html("b", {}, value), html("span", {}, note));
const link = (product, text) => html("a", { href: `#${product.index + 1}` }, text);
const table = (header, rows) =>
  html(
    "div",
    { class: "scroll" },
    html(
      "table",
      {},
      html("tr", {}, header.map((name) => html("th", {}, name))),
      rows.map((row) => html("tr", {}, row.map((cell) => html("td", {}, cell)))),
    ),
  );

const STATUS = { ok: "", at_bound: "at a bound", no_advice: "no advice" };
const note = (p) =>
  [STATUS[p.status], p.is_cycle && "high-low", p.price_test && "test first"].filter(Boolean).join(", ");
// Each column has a name, the value to sort by, and how to show that value.
const COLUMNS = [
  ["Product", (p) => p.product, (name, p) => link(p, name)],
  ["Now", (p) => p.current_price, money],
  ["Regular", (p) => p.regular_price, money],
  ["Advised", (p) => p.price, money],
  ["90% range", (p) => p.price_interval?.[0], (_, p) => range(p.price_interval, money)],
  ["Gain", (p) => p.profit_gain?.mean, percent],
  ["90% range", (p) => p.profit_gain?.interval[0], (_, p) => range(p.profit_gain.interval, percent)],
  ["In money", (p) => p.extra_profit, amount],
  ["Risk", (p) => p.profit_gain?.chance_of_loss, chance],
  ["Backtest", (p) => (p.backtest?.baseline_error ? p.backtest.error / p.backtest.baseline_error : null), (v) => v.toFixed(2)],
  ["Notes", (p) => note(p) || null, String],
];

function categoryTable() {
  const shown = data.categories.filter((c) => c.products > 1 && c.profit_gain);
  const rows = shown.map((c) => [
    c.category,
    c.products,
    percent(c.profit_gain.mean),
    range(c.profit_gain.interval, percent),
    amount(c.extra_profit),
    chance(c.profit_gain.chance_of_loss),
    percent(c.average_price_change),
    percent(c.units_change),
    c.elasticity && `${signed(c.elasticity.mean)} (${range(c.elasticity.interval, signed)})`,
  ]);
  const header = ["Category", "Series", "Gain", "90% range", "In money", "Risk", "Prices", "Units", "Elasticity"];
  const caption = "Against holding the regular prices. The elasticity is the lasting response of units to all the category's prices together.";
  return rows.length ? section("Categories", caption, table(header, rows)) : "";
}

function buildOverview() {
  const advised = products.filter((p) => p.price !== null);
  const { profit_gain: gain, extra_profit, average_price_change, units_change } = data.total;
  const share = (test) => advised.filter(test).length.toLocaleString("en");
  const totals = gain && [
    figure(`Profit over ${data.span}`, percent(gain.mean), `90% range ${range(gain.interval, percent)}`),
    figure("In money", amount(extra_profit), "against holding the regular prices"),
    figure("Average price", percent(average_price_change), `units ${percent(units_change)}`),
  ];
  fill(byId("summary"), {}, [
    totals,
    figure("Products with advice", share(() => true), `of ${products.length.toLocaleString("en")}`),
    figure("Next price up, down", `${share((p) => p.price > p.current_price)}, ${share((p) => p.price < p.current_price)}`,
      `high-low plans: ${share((p) => p.is_cycle)}`),
  ]);
  byId("categories").append(categoryTable());

  const rows = [...products].sort((a, b) => b.importance - a.importance).map((product) => {
    const keys = COLUMNS.map(([, key]) => key(product) ?? null);
    const cells = COLUMNS.map(([, , show], i) => html("td", {}, keys[i] === null ? "" : show(keys[i], product)));
    return { keys, words: `${product.product} ${product.category}`.toLowerCase(), node: html("tr", {}, cells) };
  });
  const { tHead, tBodies } = byId("products");
  const place = () => rows.forEach((row) => tBodies[0].append(row.node));
  const collator = new Intl.Collator(undefined, { numeric: true });
  const headers = COLUMNS.map(([name], column) => {
    const header = html("th", { scope: "col" }, html("button", {}, name));
    header.addEventListener("click", () => {
      const before = header.getAttribute("aria-sort") ?? (column ? "ascending" : "descending");
      const sign = before === "ascending" ? -1 : 1;
      headers.forEach((other) => other.removeAttribute("aria-sort"));
      header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      rows.sort(({ keys: { [column]: a } }, { keys: { [column]: b } }) => {
        if (a === null || b === null) return (a === null) - (b === null);
        return sign * (typeof a === "string" ? collator.compare(a, b) : a - b);
      });
      place();
    });
    return header;
  });
  tHead.append(html("tr", {}, headers));
  place();
  byId("filter").addEventListener("input", ({ target }) => {
    const wanted = target.value.toLowerCase();
    for (const row of rows) row.node.hidden = !row.words.includes(wanted);
  });
}

const section = (title, caption, ...content) =>
  html("section", {}, html("h2", {}, title), html("p", { class: "faint" }, caption), ...content);
const chartSection = (title, caption, layers, options) => section(title, caption, chart(title, layers, options));

// Rows of a label, a value and its text, as bars to either side of zero.
function bars(rows) {
  const values = rows.map(([, value]) => value);
  const [low, high] = [Math.min(0, ...values), Math.max(0, ...values)];
  const width = (value) => `${(100 * Math.abs(value)) / (high - low || 1)}%`;
  const cells = rows.flatMap(([label, value, text]) => {
    const style = `margin-left: ${width(Math.min(value, 0) - low)}; width: ${width(value)}; background: var(--${value < 0 ? "orange" : "blue"})`;
    return [html("span", {}, label), html("div", {}, html("div", { style })), html("span", {}, text)];
  });
  return html("div", { class: "bars" }, cells);
}

function sourceSections(p) {
  const { own_sales, other_products, later_periods } = p.gain_sources;
  const sources = [["Its own sales", own_sales], ["Other products", other_products], ["Later periods", later_periods], ["In all", p.extra_profit]];
  const taken = p.takes_from.map(([index, share]) => [link(products[index], products[index].product), share, `${fixed(100 * share, 0)}%`]);
  return [
    section("Where the gain comes from", "In money, against keeping today's price. Later periods change through remembered prices and customers' stocks.",
      bars(sources.map(([label, value]) => [label, value, amount(value).replace("-", "−")]))),
    section("Whose sales it takes", taken.length ? "The share of the extra demand from a small cut that each of its closest rivals loses."
      : "The sales show no other product that it competes with.", bars(taken)),
  ];
}

function planSections(p) {
  const x = p.plan.map((_, i) => i + 1);
  const ahead = { xName: `periods ahead (${data.period})`, xLabel: String };
  const banded = (label, colour, x, [low, y, high]) => [{ colour, x, low, high }, { label, colour, x, y }];
  const [prices, ...profits] = p.curve;
  const marks = [{ x: p.current_price, label: "now" }, { x: p.constant_price, label: "best constant" }];
  const planLayers = [
    { label: "price", colour: "blue", x, y: p.plan },
    { colour: "blue", x, y: p.plan, dots: true },
    ...(p.reference_effect === "none" ? [] : banded("remembered price, 90% band", "orange", x, p.reference_bands)),
  ];
  const steady = new Set(p.plan).size === 1;
  const listed = steady ? `Hold ${money(p.price)}.` : p.plan.slice(0, 52).map(money).join(", ") + (x.length > 52 ? " …" : "");
  return [
    chartSection("The plan", listed, planLayers, ahead),
    chartSection("Profit under the plan", "The band allows for doubt about demand and for the noise in sales.",
      banded("median profit per period, 90% band", "blue", x, p.profit_bands), ahead),
    ...sourceSections(p),
    chartSection("Profit against price", `If one price were held for ${data.span}.${p.takes_from.length ? " It is the profit of all the products that compete." : ""}`,
      banded("expected profit, 90% band", "blue", prices, profits), { xName: "price", marks }),
    section(
      "Sensitivities",
      `What changes if one input is ${100 * data.bump}% higher. A price at a bound may not move.`,
      table(
        ["Input", "Best constant price", "Its profit"],
        Object.entries(p.sensitivities).map(([name, r]) => [PARAMETERS[name], percent(r.price), percent(r.profit)]),
      ),
    ),
  ];
}

const PARAMETERS = {
  cost: "Unit cost",
  intercept: "Level of demand (intercept)",
  slope: "Lasting response to price (slope)",
  reference_effect: "Response to the remembered price",
  gain: "Response below the remembered price",
  loss: "Response above the remembered price",
  adaptation: "Speed of forgetting (adaptation)",
  volatility: "Noise in the remembered price",
};

function fitSections(p) {
  const x = p.prices.map((_, i) => p.first_period + i);
  const past = { xName: data.period, xLabel: (place) => String(data.times[place] ?? "") };
  const pick = (values, places) => places.map((place) => values[place]);
  const history = [{ label: "price", colour: "blue", x, y: p.prices }];
  if (p.form && p.reference_effect !== "none") history.push({ label: "remembered price", colour: "orange", x, y: p.references });
  const sales = [{ label: "sold", colour: "ink", x, y: p.units, dots: true }];
  if (p.form) sales.unshift({ label: "model", colour: "blue", x, y: p.fitted });
  if (p.outliers.length) {
    sales.push({ label: "set aside", colour: "orange", x: pick(x, p.outliers), y: pick(p.units, p.outliers), dots: true });
  }
  const sections = [
    chartSection("Price history", "Customers judge a price against the one that they remember, the reference price.", history, past),
    chartSection("Sales and fit", "Units, and the model's prediction from the price and earlier sales.", sales, { ...past, mayBeLog: true }),
  ];
  if (p.held_out) {
    const { periods, model, baseline } = p.held_out;
    const held = pick(x, periods);
    const errors = `Mean error in log units: model ${p.backtest.error.toFixed(2)}, regression ${p.backtest.baseline_error.toFixed(2)}.`;
    const layers = [
      { label: "model", colour: "blue", x: held, y: model },
      { label: "log-log regression", colour: "orange", x: held, y: baseline },
      { label: "sold", colour: "ink", x: held, y: pick(p.units, periods), dots: true },
    ];
    sections.push(chartSection("Backtest", `Sales that neither had seen. ${errors}`, layers, { ...past, mayBeLog: true }));
  }
  if (p.form && p.price !== null) {
    const digits = (value) => value?.toLocaleString("en", { maximumSignificantDigits: 3 }) ?? "–";
    const rows = Object.entries(p.parameters).map(([name, v]) => [PARAMETERS[name], digits(v.estimate), digits(v.standard_error)]);
    const caption =
      `The likeliest demand form is ${p.form.replace("_", " ")} (${chance(p.form_chance)}). ` +
      `The chance that remembered prices matter is ${chance(p.effect_chance)}. The advice weighs every form.`;
    sections.push(section("The model", caption, table(["Parameter", "Estimate", "Standard error"], rows)));
  }
  return sections;
}

function headline(p) {
  const gain = p.profit_gain;
  const givenUp = gain && p.constant_gain && `gain ${percent(p.constant_gain.mean)}, against the plan's ${percent(gain.mean)}`;
  return [
    figure("Price now", money(p.current_price), `${p.regular_price > p.current_price ? `regular ${money(p.regular_price)}, ` : ""}cost ${money(p.cost)}`),
    figure("Advised next", money(p.price), `90% range ${range(p.price_interval, money)}`),
    gain
      ? figure(`Gain over ${data.span}`, percent(gain.mean), `90% range ${range(gain.interval, percent)}`)
      : figure(`Gain over ${data.span}`, amount(p.extra_profit), "in money"),
    gain && figure("Risk", chance(gain.chance_of_loss), "that today's price is better"),
    figure("Best constant price", money(p.constant_price), givenUp),
  ];
}

function showDetail(p) {
  const [before, after] = [products[p.index - 1], products[p.index + 1]];
  const advised = p.price !== null;
  const caveats = [advised ? p.reason : `No advice. ${p.reason}`, ...p.warnings, p.test].filter(Boolean);
  byId("detail").replaceChildren(
    html("nav", {}, html("a", { href: "#" }, "All products"), before && link(before, "Previous"), after && link(after, "Next")),
    html("h1", {}, p.product),
    html("div", { class: "figures" }, advised && headline(p)),
    ...caveats.map((sentence) => html("p", { class: "note" }, sentence)),
    html("div", { class: "panels" }, advised && planSections(p), fitSections(p)),
  );
}

let overviewScroll = 0;
function route() {
  const product = products[Number(location.hash.slice(1)) - 1];
  if (product) showDetail(product);
  byId("overview").hidden = Boolean(product);
  byId("detail").hidden = !product;
  scrollTo(0, product ? 0 : overviewScroll);
}
byId("products").addEventListener("click", () => (overviewScroll = scrollY));
addEventListener("hashchange", route);
buildOverview();
route();
