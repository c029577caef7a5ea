// The list of scenes. All that decides what it shows is in `view`, which the browser's history keeps.
const scenes = data.rows.map((row, rank) => ({rank, ...Object.fromEntries(data.columns.map((name, at) => [name, row[at]]))}));
const named = new Map(scenes.map(scene => [scene.name, scene]));
const WHOLE_LIST = {text: "", kind: "", picked: null};
const view = {...WHOLE_LIST, order: ["rank", 1], shell: navigator.platform.startsWith("Win") ? "PowerShell" : "sh"};
let listed = scenes, current = 0;
const firstShown = () => current - current % PAGE, currentRow = () => byId("rows").children[current % PAGE];

// Filter and sort, and go to the scene of this name, or else to the first.
function select(name) {
  const text = view.text.toLowerCase(), [key, way] = view.order, picked = view.picked && new Set(view.picked);
  const isOfKind = scene => view.kind === "warned" ? scene.warned : !view.kind || [scene.verdict, scene.alignment, scene.reason].includes(view.kind);
  const hasText = scene => `${scene.name} ${scene.reason} ${scene.alignment} ${scene.notes}`.toLowerCase().includes(text);
  listed = scenes.filter(scene => isOfKind(scene) && (!picked || picked.has(scene.name)) && hasText(scene));
  listed.sort((a, b) => (a[key] === null) - (b[key] === null) || way * ((a[key] > b[key]) - (a[key] < b[key])));
  current = Math.max(listed.indexOf(named.get(name)), 0);
  for (const button of document.querySelectorAll("[data-sort]")) button.setAttribute("aria-pressed", button.dataset.sort === key);
  list();
  draw();
}

function change(changes) {
  Object.assign(view, changes);
  select();
}

function list() {
  const first = firstShown();
  byId("rows").replaceChildren(...listed.slice(first, first + PAGE).map(scene => {
    const row = byId("row").content.firstElementChild.cloneNode(true), part = name => row.querySelector(name);
    Object.assign(part("a"), {textContent: scene.name}, scene.link && {href: scene.link});
    Object.assign(part("img"), scene.picture && {src: scene.picture});
    part("[data-enlarge]").hidden = !scene.picture;
    for (const key of ["status", "remark", "date", "offset", "uncertainty", "withheld", "proposal", "notes"]) part(`.${key}`).textContent = scene[key];
    part(".key").style.setProperty("--colour", colours[scene.verdict]);
    for (const button of row.querySelectorAll("[data-mark]")) button.disabled = !allows(scene, button.dataset.mark);
    return row;
  }));
  const range = `${Math.min(first + 1, listed.length)} to ${Math.min(first + PAGE, listed.length)}`;
  byId("count").textContent = `${range} of ${listed.length}${view.picked ? " at the place picked on the map" : ""}`;
  byId("back").disabled = !first;
  byId("forth").disabled = first + PAGE >= listed.length;
  showMarks();
}

// A report's link names its scene after a #. It leads to a new entry of the history, so the tab's own copy serves.
const STORED = `review ${location.pathname}`;
function remember() {
  const state = {view, marks: [...marks], name: listed[current]?.name};
  history.replaceState(state, "", location.href.split("#")[0]);
  sessionStorage.setItem(STORED, JSON.stringify(state));
}

function restore() {
  const linked = decodeURIComponent(location.hash.slice(1));
  const state = history.state || (linked && JSON.parse(sessionStorage.getItem(STORED))) || {marks: []};
  Object.assign(view, state.view);
  if (![...byId("verdict").options].some(option => option.value === view.kind)) view.kind = "";
  restoreMarks(state.marks);
  select(linked || state.name);
  if (named.has(linked) && listed[current]?.name !== linked) {
    Object.assign(view, WHOLE_LIST);
    select(linked);
  }
  [byId("filter").value, byId("verdict").value, byId("shell").value] = [view.text, view.kind, view.shell];
  if (linked || state.name) currentRow()?.scrollIntoView({block: current ? "center" : "nearest"});
}

history.scrollRestoration = "manual";
onhashchange = restore;
byId("filter").oninput = ({target}) => change({text: target.value});
byId("verdict").onchange = ({target}) => change({kind: target.value});
byId("back").onclick = () => { current = firstShown() - PAGE; list(); };
byId("forth").onclick = () => { current = firstShown() + PAGE; list(); };
for (const button of document.querySelectorAll("[data-sort]")) {
  button.onclick = () => change({order: [button.dataset.sort, view.order[0] === button.dataset.sort ? -view.order[1] : 1]});
}
