// Stepping through the scenes and marking them. A key acts only on a scene that is on the screen.
const marks = new Map(), enlarged = byId("enlarged");
const allows = (scene, mark) => ({accept: scene.acceptable, "as-delivered": scene.has_place})[mark] ?? true;

// If any marked scene has changed since, their command has been run, and must not run again.
function restoreMarks(stored) {
  marks.clear();
  if (stored.every(([name, {stamp}]) => named.get(name)?.stamp === stamp)) for (const entry of stored) marks.set(...entry);
}

function showMarks() {
  [...byId("rows").children].forEach((row, at) => {
    firstShown() + at === current ? row.setAttribute("aria-current", "true") : row.removeAttribute("aria-current");
    for (const button of row.querySelectorAll("[data-mark]")) {
      button.setAttribute("aria-pressed", marks.get(listed[firstShown() + at].name)?.mark === button.dataset.mark);
    }
  });
  byId("command").value = command(marks);
  byId("copy").textContent = "Copy";
  if (enlarged.open) enlarge();
  remember();
}

// Whether at least half of a row shows below the command's bar, or it fills half of the window.
function isInSight(row) {
  const {top, bottom, height} = row.getBoundingClientRect();
  return Math.min(bottom, innerHeight) - Math.max(top, byId("decide").offsetHeight) >= Math.min(height, innerHeight) / 2;
}

// When the current scene is scrolled away, the first that shows takes its place.
function followScroll() {
  const at = enlarged.open || !listed.length || isInSight(currentRow()) ? -1 : [...byId("rows").children].findIndex(isInSight);
  if (at < 0) return;
  current = firstShown() + at;
  showMarks();
}

function step(by) {
  const first = firstShown();
  current = Math.max(Math.min(current + by, listed.length - 1), 0);
  first === firstShown() ? showMarks() : list();
  currentRow()?.scrollIntoView({block: "nearest"});
}

// Giving a mark again takes it off.
function toggle(mark) {
  const scene = listed[current];
  if (!allows(scene, mark)) return;
  marks.get(scene.name)?.mark === mark ? marks.delete(scene.name) : marks.set(scene.name, {mark, stamp: scene.stamp});
  showMarks();
}

function enlarge() {
  const scene = listed[current], mark = marks.get(scene.name)?.mark;
  byId("enlarged-name").textContent = scene.name + (mark ? `: marked ${mark}` : "");
  byId("boards").hidden = !scene.picture;
  if (scene.picture) byId("boards").src = scene.picture;
  enlarged.style.setProperty("--sheet", scene.picture ? `url("${scene.picture}")` : "none");
  if (!enlarged.open) enlarged.showModal();
}

function copy() {
  enlarged.close();
  byId("command").select();
  if (document.execCommand("copy")) byId("copy").textContent = "Copied";
  byId("command").blur();
}

const ON_A_SCENE = {
  j: () => step(1), k: () => step(-1), ArrowDown: () => step(1), ArrowUp: () => step(-1),
  a: () => toggle("accept"), d: () => toggle("as-delivered"), r: () => toggle("reject"), u: () => toggle("reset"),
  e: () => enlarged.open ? enlarged.close() : enlarge(),
};
onkeydown = event => {
  const isTaken = event.target.matches(event.key.startsWith("Arrow") ? "#filter, select" : "#filter");
  if (!(ON_A_SCENE[event.key] || event.key === "c") || event.ctrlKey || event.metaKey || event.altKey || isTaken) return;
  event.preventDefault();
  if (event.key === "c") return copy();
  followScroll();
  if (listed.length) enlarged.open || isInSight(currentRow()) ? ON_A_SCENE[event.key]() : step(0);
};
onscroll = followScroll;
byId("rows").onclick = ({target}) => {
  current = firstShown() + target.closest("tr").sectionRowIndex;
  target.dataset.mark ? toggle(target.dataset.mark) : showMarks();
  if (target.closest("[data-enlarge]")) enlarge();
};
byId("shell").onchange = ({target}) => { view.shell = target.value; showMarks(); };
byId("copy").onclick = copy;
byId("clear").onclick = () => { marks.clear(); showMarks(); };
