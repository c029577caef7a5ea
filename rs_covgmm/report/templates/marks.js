// Stepping through the scenes, marking them, and the command that makes the marks last.
const marks = new Map();

// A shell takes all between single quotes as it is. A name that starts with a hyphen would be taken for an option.
const quoted = text => /^[\w@%+:,./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
const asWord = name => quoted(name.startsWith("-") ? `./${name}` : name);

function outFolder() {
  if (location.protocol !== "file:" || data.out.includes("://")) return data.out;
  return decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "").replace(/^\/(?=[A-Za-z]:)/, "");
}

function command() {
  const groups = ["accept", "reject", "reset"].map(mark => {
    const names = [...marks].filter(([, own]) => own === mark).map(([name]) => asWord(name));
    return names.length ? ` ${names.join(" ")} --${mark}` : "";
  });
  return marks.size ? `rs-covgmm review ${quoted(outFolder())}${groups.join("")}` : "";
}

function showMarks() {
  [...byId("rows").children].forEach((row, at) => {
    row.toggleAttribute("aria-current", firstShown() + at === current);
    for (const button of row.querySelectorAll("[data-mark]")) {
      button.setAttribute("aria-pressed", marks.get(listed[firstShown() + at].name) === button.dataset.mark);
    }
  });
  byId("command").value = command();
  byId("copy").textContent = "Copy";
  history.replaceState([...marks], "");  // so that they outlast a visit to a scene's report
}

function step(by) {
  const first = firstShown();
  current = Math.max(Math.min(current + by, listed.length - 1), 0);
  first === firstShown() ? showMarks() : list();
  byId("rows").children[current % PAGE]?.scrollIntoView({block: "nearest"});
}

// Giving a mark again takes it off.
function toggle(mark) {
  const scene = listed[current];
  if (!scene || (mark === "accept" && !scene.acceptable)) return;
  marks.get(scene.name) === mark ? marks.delete(scene.name) : marks.set(scene.name, mark);
  showMarks();
}

function copy() {
  byId("command").select();
  if (document.execCommand("copy")) byId("copy").textContent = "Copied";
  byId("command").blur();
}

const KEYS = {
  j: () => step(1), k: () => step(-1), ArrowDown: () => step(1), ArrowUp: () => step(-1),
  a: () => toggle("accept"), r: () => toggle("reject"), u: () => toggle("reset"), c: copy,
};
onkeydown = event => {
  if (!KEYS[event.key] || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("#filter, select")) return;
  event.preventDefault();
  KEYS[event.key]();
};
byId("rows").onclick = ({target}) => {
  current = firstShown() + target.closest("tr").sectionRowIndex;
  target.dataset.mark ? toggle(target.dataset.mark) : showMarks();
};
byId("copy").onclick = copy;
for (const [name, mark] of history.state || []) marks.set(name, mark);
