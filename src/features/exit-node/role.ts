import * as z from 'zod/mini';
import { DOMAIN_FORMAT } from '../../common/formats.ts';
import { addressSchema, interfaceSchema, portSchema } from '../../common/schemas.ts';

export const exitOptionsSchema = z.object({
  killSwitch: z.boolean(),
  allowsLan: z.boolean(),
  blocksAtBoot: z.boolean(),
  /** From --dns. Without any, the peer file's are used. */
  dns: z.array(addressSchema),
});
export type ExitOptions = z.infer<typeof exitOptionsSchema>;

export const DEFAULT_EXIT_OPTIONS: ExitOptions = { killSwitch: true, allowsLan: true, blocksAtBoot: false, dns: [] };

/**
 * Which tunnel is the exit node, and all that it takes to block traffic without that tunnel, tailscaled or a network.
 * It names the tunnel by interface and peer, so that a new one takes the old one's place. This is also its saved form.
 */
export const roleSchema = z.object({
  interface: interfaceSchema,
  peerId: z.string(),
  options: exitOptionsSchema,
  addresses: z.array(addressSchema),
  dnsServers: z.array(addressSchema),
  formerResolvers: z.array(addressSchema),
  /** The DNS names that the host must be able to look up while traffic is blocked. */
  lifelines: z.array(z.string().check(z.regex(DOMAIN_FORMAT))),
  servedPorts: z.array(portSchema),
  hasMagicDns: z.boolean(),
});
export type ExitRole = z.infer<typeof roleSchema>;

export interface ExitStatus {
  readonly interface: string;
  /** `waiting`: its tunnel is not up, and traffic goes direct meanwhile. */
  readonly state: 'active' | 'blocked' | 'waiting';
  readonly killSwitch: boolean;
  readonly lan: boolean;
  readonly dns: readonly string[];
}
