// Plots on a canvas, with labelled axes. draw(pen, x, y) gets functions from values to the canvas.
function figure(value, step) {
  return value.toFixed(Math.min(Math.max(-Math.floor(Math.log10(step)), 0), 6));
}

function ticks([low, high], count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough), marks = [];
  for (let at = Math.ceil(low / step); at * step <= high; at++) marks.push([at * step, figure(at * step, step)]);
  return marks;
}

function span(values, least = 1e-3) {
  let low = Infinity, high = -Infinity;
  for (const value of values) { low = Math.min(low, value); high = Math.max(high, value); }
  const margin = Math.max((high - low) * 0.06, least);
  return low <= high ? [low - margin, high + margin] : [0, 1];
}

function plot(canvas, {across, up, xLabel, yLabel, xText, aspect}, draw) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  const left = 62, right = width - (xText ? 34 : 12), top = 8, bottom = height - 38;
  canvas.width = width * SHARPNESS;
  canvas.height = height * SHARPNESS;
  pen.scale(SHARPNESS, SHARPNESS);
  if (aspect) {  // one unit across is this many units up
    const unit = Math.max(aspect * (across[1] - across[0]) / (right - left), (up[1] - up[0]) / (bottom - top));
    const about = ([low, high], length) => [(low + high - length) / 2, (low + high + length) / 2];
    [across, up] = [about(across, unit * (right - left) / aspect), about(up, unit * (bottom - top))];
  }
  const x = value => left + (value - across[0]) / (across[1] - across[0]) * (right - left);
  const y = value => bottom - (value - up[0]) / (up[1] - up[0]) * (bottom - top);
  Object.assign(pen, {font: "12px system-ui, sans-serif", strokeStyle: "#e2e2e2", fillStyle: "#444", textAlign: "center"});
  for (const [at, text] of ticks(across, (right - left) / 90)) {
    line(pen, x(at), top, x(at), bottom);
    pen.fillText(xText ? xText(at) : text, x(at), bottom + 15);
  }
  pen.fillText(xLabel, (left + right) / 2, height - 5);
  pen.save();
  pen.rotate(-Math.PI / 2);
  pen.fillText(yLabel, -(top + bottom) / 2, 12);
  pen.restore();
  pen.textAlign = "right";
  for (const [at, text] of ticks(up, (bottom - top) / 45)) {
    line(pen, left, y(at), right, y(at));
    pen.fillText(text, left - 5, y(at) + 4);
  }
  pen.beginPath();
  pen.rect(left, top, right - left, bottom - top);
  pen.stroke();
  pen.clip();
  draw(pen, x, y);
}

function plotOnMap(canvas, across, up, draw) {
  const aspect = Math.cos((up[0] + up[1]) / 2 * Math.PI / 180);
  plot(canvas, {across, up, aspect, xLabel: "Longitude, °", yLabel: "Latitude, °"}, draw);
}

function circle(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 7);
  pen.stroke();
}

function line(pen, ...ends) {
  pen.beginPath();
  pen.moveTo(ends[0], ends[1]);
  pen.lineTo(ends[2], ends[3]);
  pen.stroke();
}

function dot(pen, x, y, radius, colour) {
  pen.fillStyle = colour;
  pen.beginPath();
  pen.arc(x, y, radius, 0, 7);
  pen.fill();
}

const EAST = "#2166ac", NORTH = "#d6604d", byId = name => document.getElementById(name);
const SHARPNESS = Math.max(devicePixelRatio, 2);  // a canvas is printed with the pixels that it has
const DAY = 864e5, dayText = day => new Date(day * DAY).toISOString().slice(0, 10);
