// The review command for some marks, quoted for a shell.
const QUOTING = {
  // All between single quotes is taken as it is.
  sh: text => `'${text.replaceAll("'", "'\\''")}'`,
  // Likewise, but a quote is doubled, and the curly ones count as quotes too.
  PowerShell: text => `'${text.replace(/['\u2018-\u201b]/g, "$&$&")}'`,
  // A variable is expanded even between quotes, so each % stands outside them, after a caret. Backslashes count only before a quote.
  cmd: text => text.split("%").map(part => `"${part.replace(/(\\*)("|$)/g, "$1$1$2$2")}"`).join("^%"),
};
const quoted = text => /^[\w./][\w:./-]*$/.test(text) ? text : QUOTING[view.shell](text);
// A name that starts with a hyphen would be taken for an option.
const asWord = name => quoted(name.startsWith("-") ? `./${name}` : name);

function outFolder() {
  if (location.protocol !== "file:" || data.out.includes("://")) return data.out;
  const folder = decodeURIComponent(location.pathname).replace(/\/[^/]*$/, "").replace(/^\/(?=[A-Za-z]:)/, "");
  return location.host ? `//${location.host}${folder}` : folder;  // on a Windows share
}

function command(marks) {
  const groups = ["accept", "as-delivered", "reject", "reset"].map(wanted => {
    const names = [...marks].filter(([, {mark}]) => mark === wanted).map(([name]) => asWord(name));
    return names.length ? ` ${names.join(" ")} --${wanted}` : "";
  });
  return marks.size ? `rs-covgmm review ${quoted(outFolder())}${groups.join("")}` : "";
}
