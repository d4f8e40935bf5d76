// The README's chart: a bar for each load, from Tailscale's figure to the tunnel's.
import type { Load } from './loads.ts';

const GROUPS = { rate: 'Rate', cost: 'Bytes for each unit of CPU', trip: 'Round trips each second' } as const;
const [WIDTH, ROW, LABELS_END, TAILSCALE_AT, LONGEST_BAR] = [760, 22, 270, 390, 310];
const COLOURS = { better: '#1a7f37', worse: '#bc4c00', text: '#1f2328' };

/** `share` is the tunnel's figure as a share of Tailscale's. The scale is logarithmic, and longer to the right is better. */
export function drawChart(results: (Load & { share: number })[]) {
  const gainOf = ({ figure, share }: (typeof results)[number]) => (figure === 'rate' ? share : 1 / share);
  const scale = LONGEST_BAR / Math.max(1, ...results.map((each) => Math.log2(gainOf(each))));
  const parts: string[] = [];
  let y = 2 * ROW;
  const text = (x: number, words: string, more = '') =>
    parts.push(`<text x="${Math.round(x)}" y="${y}" ${more}>${words}</text>`);
  for (const [figure, heading] of Object.entries(GROUPS)) {
    y += ROW + 8;
    text(12, heading, 'font-weight="bold"');
    for (const result of results.filter((each) => each.figure === figure)) {
      y += ROW;
      const gain = gainOf(result);
      const length = Math.round(scale * Math.log2(gain));
      const bar = `x="${TAILSCALE_AT + Math.min(0, length)}" y="${y - 12}" width="${Math.abs(length)}" height="15"`;
      text(LABELS_END, result.title, 'text-anchor="end"');
      parts.push(`<rect ${bar} fill="${gain < 1 ? COLOURS.worse : COLOURS.better}"/>`);
      text(TAILSCALE_AT + length + (gain < 1 ? -6 : 6), `${gain.toFixed(2)}×`, gain < 1 ? 'text-anchor="end"' : '');
    }
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + ROW}" font-family="sans-serif" font-size="13" fill="${COLOURS.text}">
<title>A transparent tunnel against Tailscale</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="${ROW}" font-size="15" font-weight="bold">A transparent tunnel against Tailscale, by counted instructions</text>
<text x="${TAILSCALE_AT}" y="${2 * ROW + 8}" text-anchor="middle">Tailscale</text>
<path d="M${TAILSCALE_AT} ${3 * ROW - 6}V${y + 8}" stroke="${COLOURS.text}"/>
${parts.join('\n')}
</svg>
`;
}
