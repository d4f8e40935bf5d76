import { existsSync } from 'node:fs';

export const CLONE = process.cwd();
export const CACHE = process.env.WIRESCALE_LAB_CACHE ?? '/var/cache/wirescale-lab';

/** The VM images beside the usual one, which is of this machine's release of Debian. */
export type Platform = 'bullseye' | 'trixie' | 'sid' | 'arm64';

/** The versions that this one must work with. */
export const RELEASES = ['2.0.0', '2.1.0'] as const;
export type Release = (typeof RELEASES)[number];

/** One of the lab's cached builds. */
export function built(
  name: 'programs' | 'image' | 'released' | 'original' | 'old-tailscale',
  variant?: Platform | Release,
) {
  const folder = variant ? `${name}.${variant}` : name;
  const isForLongRuns = name !== 'released' && !['programs', 'image'].includes(folder);
  if (process.getuid() !== 0 || !existsSync(`${CACHE}/${folder}/complete`)) {
    throw new Error(
      `The lab needs root and its ${folder}. Run "sudo scripts/test${isForLongRuns ? ' --long' : ''}", which builds it.`,
    );
  }
  return `${CACHE}/${folder}`;
}
