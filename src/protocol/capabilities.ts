/** What a daemon can do beyond version 2.0.0. It lists them in `terms`, `recover` and `challenge`. */
export const CAPABILITIES = ['release', 'measure', 'sent', 'watch'] as const;
export type Capability = (typeof CAPABILITIES)[number];

/** Version 2.1.0 has these, but sends no list. */
const OF_VERSION_2_1: readonly Capability[] = ['release', 'measure', 'sent'];

/** A message from the peer, or what was saved of one. */
interface Announcement {
  readonly capabilities?: readonly string[];
  /** Version 2.1.0 always sends one of these two fields, and version 2.0.0 neither. */
  readonly isUserspace?: boolean;
  readonly saysSent?: boolean;
}

export function capabilitiesOf({ capabilities, isUserspace, saysSent }: Announcement): readonly string[] {
  return capabilities ?? (isUserspace !== undefined || saysSent ? OF_VERSION_2_1 : []);
}

export function hasCapability(announcement: Announcement, capability: Capability): boolean {
  return capabilitiesOf(announcement).includes(capability);
}
