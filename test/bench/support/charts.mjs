/** Charts in SVG. They have a white ground, so that they read on light and dark pages alike. */
const WIDTH = 720;
const COLOURS = ['#0072b2', '#d55e00', '#009e73', '#cc79a7', '#e69f00', '#555555'];
const SUBTITLE_LINE = 15;

const round = (value) => Math.round(value * 10) / 10;

function text(x, y, words, attributes = '') {
  const escaped = String(words).replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${round(x)}" y="${round(y)}" ${attributes}>${escaped}</text>`;
}

/** `conditions` are the lines of the subtitle. The parts are moved down to make room for them. */
function frame(title, conditions, partsHeight, parts) {
  const shift = conditions.length * SUBTITLE_LINE;
  const height = partsHeight + shift;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${height}" width="${WIDTH}" height="${height}" font-family="sans-serif" font-size="13" fill="#222222">`,
    `<rect width="${WIDTH}" height="${height}" fill="#ffffff"/>`,
    text(16, 26, title, 'font-size="15" font-weight="bold"'),
    ...conditions.map((line, index) => text(16, 44 + index * SUBTITLE_LINE, line, 'font-size="11" fill="#555555"')),
    `<g transform="translate(0 ${shift})">`,
    ...parts,
    '</g>',
    '</svg>\n',
  ].join('\n');
}

/** Each bar has a `name` on its left, a `value` that sets its length, and a `label` at its end. */
export function barChart(title, conditions, bars) {
  const [left, longest, top, pitch] = [160, 300, 48, 32];
  const most = Math.max(...bars.map(({ value }) => value));
  const parts = bars.flatMap(({ name, value, label }, index) => {
    const [y, length] = [top + index * pitch, round((value / most) * longest)];
    return [
      text(left - 8, y + 15, name, 'text-anchor="end"'),
      `<rect x="${left}" y="${y}" width="${length}" height="20" fill="${COLOURS[0]}"/>`,
      text(left + length + 8, y + 15, label, 'font-size="12"'),
    ];
  });
  return frame(title, conditions, top + bars.length * pitch + 4, parts);
}

/** An axis has a `title` and `ticks` of [value, label], from its least to its most. `series` maps names to [x, y] points. */
export function lineChart(title, conditions, xAxis, yAxis, series) {
  const [left, right, top, bottom] = [64, WIDTH - 24, 48, 300];
  const scale = ({ ticks }, from, to) => {
    const [least, most] = [ticks[0][0], ticks.at(-1)[0]];
    return (value) => round(from + ((value - least) / (most - least)) * (to - from));
  };
  const [x, y] = [scale(xAxis, left, right), scale(yAxis, bottom, top)];
  const rule = (path) => `<path d="${path}" stroke="#e4e4e4"/>`;
  const lines = Object.entries(series).flatMap(([name, points], index) => {
    const stroke = `fill="none" stroke="${COLOURS[index % COLOURS.length]}" stroke-width="2"`;
    const [keyX, keyY] = [left + (index % 2) * 330, bottom + 66 + (index >> 1) * 20];
    return [
      `<polyline points="${points.map((point) => `${x(point[0])},${y(point[1])}`).join(' ')}" ${stroke}/>`,
      `<path d="M${keyX} ${keyY - 4}h20" ${stroke}/>`,
      text(keyX + 26, keyY, name),
    ];
  });
  return frame(title, conditions, bottom + 62 + Math.ceil(Object.keys(series).length / 2) * 20, [
    ...xAxis.ticks.flatMap(([value, label]) => [
      rule(`M${x(value)} ${top}V${bottom}`),
      text(x(value), bottom + 18, label, 'text-anchor="middle"'),
    ]),
    ...yAxis.ticks.flatMap(([value, label]) => [
      rule(`M${left} ${y(value)}H${right}`),
      text(left - 6, y(value) + 4, label, 'text-anchor="end"'),
    ]),
    text((left + right) / 2, bottom + 40, xAxis.title, 'text-anchor="middle"'),
    text(-(top + bottom) / 2, 18, yAxis.title, 'text-anchor="middle" transform="rotate(-90)"'),
    ...lines,
  ]);
}
