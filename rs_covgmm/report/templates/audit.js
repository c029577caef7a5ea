// An audit's map of error vectors, their scatter, and the drift.
const colourOf = outcome => outcomes[outcome] || EAST;

function drawMap() {
  const arrows = data.vectors.map(([x, y, toX, toY, , , outcome]) => [x, y, x + data.gain * (toX - x), y + data.gain * (toY - y), outcome]);
  const along = axis => span([...data.outlines.flat().map(point => point[axis]), ...arrows.map(arrow => arrow[2 + axis])], 1e-4);
  plotOnMap(byId("map"), along(0), along(1), (pen, x, y) => {
    pen.strokeStyle = "#999";
    for (const outline of data.outlines) outline.forEach(([lon, lat], at) => line(pen, x(lon), y(lat), x(outline.at(at - 1)[0]), y(outline.at(at - 1)[1])));
    pen.lineWidth = 1.5;
    for (const [fromX, fromY, toX, toY, outcome] of arrows) {
      const [tipX, tipY] = [x(toX), y(toY)], angle = Math.atan2(tipY - y(fromY), tipX - x(fromX));
      const barb = Math.min(Math.hypot(tipY - y(fromY), tipX - x(fromX)) / 2, 6);
      dot(pen, x(fromX), y(fromY), 1.5, pen.strokeStyle = colourOf(outcome));
      line(pen, x(fromX), y(fromY), tipX, tipY);
      for (const turn of [-0.45, 0.45]) line(pen, tipX, tipY, tipX - barb * Math.cos(angle + turn), tipY - barb * Math.sin(angle + turn));
    }
  });
}

function drawScatter() {
  const furthest = Math.max(data.ce90, data.limit, 0.01, ...data.vectors.map(vector => Math.hypot(vector[4], vector[5])));
  const reach = [-1.1 * furthest, 1.1 * furthest];
  plot(byId("scatter"), {across: reach, up: reach, aspect: 1, xLabel: "East, m", yLabel: "North, m"}, (pen, x, y) => {
    for (const [, , , , east, north, outcome] of data.vectors) dot(pen, x(east), y(north), 2.5, colourOf(outcome) + "aa");
    Object.assign(pen, {strokeStyle: "#222", lineWidth: 1.5});
    circle(pen, x(0), y(0), x(data.ce90) - x(0));
    pen.setLineDash([6, 4]);
    if (data.limit) circle(pen, x(0), y(0), x(data.limit) - x(0));
  });
}

function drawDrift() {
  const dated = data.means.filter(([date]) => date).map(([date, east, north, uncertainty]) => ({day: Date.parse(date) / DAY, shift: [east, north], uncertainty}));
  const across = span(dated.map(scene => scene.day), 2), mean = of => dated.reduce((sum, scene) => sum + of(scene), 0) / dated.length;
  const up = span([0, ...dated.flatMap(({shift, uncertainty}) => shift.flatMap(value => [value - uncertainty, value + uncertainty]))]);
  plot(byId("drift"), {across, up, xLabel: "Date", xText: dayText, yLabel: "Mean shift, m"}, (pen, x, y) => {
    [data.drift.east_m_per_year, data.drift.north_m_per_year].forEach((slope, axis) => {
      pen.strokeStyle = [EAST, NORTH][axis];
      for (const {day, shift, uncertainty} of dated) {
        line(pen, x(day), y(shift[axis] - uncertainty), x(day), y(shift[axis] + uncertainty));
        dot(pen, x(day), y(shift[axis]), dated.length > 500 ? 1.5 : 3, pen.strokeStyle);
      }
      const fitted = day => mean(scene => scene.shift[axis]) + slope * (day - mean(scene => scene.day)) / 365.25;
      if (slope !== null) line(pen, x(across[0]), y(fitted(across[0])), x(across[1]), y(fitted(across[1])));
    });
  });
}

(onresize = () => { drawMap(); drawScatter(); if (byId("drift")) drawDrift(); })();
