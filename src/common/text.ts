/** Makes foreign text safe for one line of a terminal or log: no escapes, line breaks or direction overrides. */
export function printable(text: string, maxLength = 1000): string {
  const cleaned = text.replace(/[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]+/gu, ' ').trim();
  return cleaned.length > maxLength ? `${cleaned.slice(0, maxLength)}…` : cleaned;
}

/** The word that was most likely meant, if any is close. Case, dashes and underscores do not count. */
export function closest(word: string, choices: readonly string[]): string | undefined {
  const bare = (text: string): string => text.toLowerCase().replace(/[-_ ]/g, '');
  const [best] = choices
    .map((choice) => ({ choice, distance: editDistance(bare(word), bare(choice)) }))
    .sort((a, b) => a.distance - b.distance);
  return best && best.distance <= Math.max(2, word.length / 4) && best.distance < word.length ? best.choice : undefined;
}

function editDistance(a: string, b: string): number {
  let previous = Array.from({ length: b.length + 1 }, (_, column) => column);
  for (let row = 0; row < a.length; row++) {
    const current = [row + 1];
    for (let column = 0; column < b.length; column++) {
      const replace = (previous[column] ?? 0) + (a[row] === b[column] ? 0 : 1);
      current.push(Math.min(replace, (previous[column + 1] ?? 0) + 1, (current[column] ?? 0) + 1));
    }
    previous = current;
  }
  return previous[b.length] ?? 0;
}

export function formatDuration(ms: number): string {
  const seconds = Math.max(0, Math.round(ms / 1000));
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86_400)} days`;
}

const SECONDS_IN: Readonly<Record<string, number>> = { '': 1, s: 1, m: 60, min: 60, h: 3600, d: 86_400 };

/** The seconds in `90`, `15m` or `1h 30m`. NaN for any other text. */
export function parseDuration(text: string): number {
  if (!/^(\+?\d+|(\d+ ?(s|min|m|h|d) ?)+)$/i.test(text)) return Number.NaN;
  const parts = [...text.toLowerCase().matchAll(/(\d+) ?([a-z]*)/g)];
  return parts.reduce((sum, [, count, unit = '']) => sum + Number(count) * (SECONDS_IN[unit] ?? 0), 0);
}

export function durationRule(min: number, max: number): string {
  return `a whole number of seconds from ${min} to ${max}, or such a time with units: s, m, h or d`;
}

export function formatBytes(bytes: number): string {
  return formatAmount(bytes, 1024, ['B', 'KiB', 'MiB', 'GiB', 'TiB']);
}

function formatAmount(amount: number, step: number, units: readonly string[]): string {
  const power = Math.min(Math.floor(Math.log(Math.max(amount, 1)) / Math.log(step)), units.length - 1);
  return `${(amount / step ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export function formatRate(bitsPerSecond: number): string {
  return formatAmount(bitsPerSecond, 1000, ['bit/s', 'kbit/s', 'Mbit/s', 'Gbit/s']);
}

/** Hides whatever looks like a WireGuard key, in base64 or hex, or like one of Tailscale's. A hook may well print one. */
export function hideSecrets(text: string): string {
  return text.replace(/[\w+/]{43}=|\b[0-9a-f]{64}\b|\btskey-[\w-]+/gi, '(hidden)');
}
