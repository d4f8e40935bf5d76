// The wire protocol of the Python original, wirescale 1.0.3.
import * as z from 'zod/mini';
import { parseAddress } from '../../common/address.ts';
import { interfaceSchema, keySchema, portSchema } from '../../common/schemas.ts';
import { MAX_ADDRESSES } from '../../protocol/limits.ts';

export const VERSION = '1.0.3';

const address = z.pipe(z.pipe(z.string(), z.transform(parseAddress)), z.string());
/** The receiver's endpoint, as the sender's tailscaled sees it. */
const observed = { public_ip: address, exposed_port: portSchema };
/** `port` is the one that the sender's tailscaled has now, and its tunnel will have. */
const end = {
  ...observed,
  addresses: z.array(address).check(z.maxLength(MAX_ADDRESSES)),
  interface: interfaceSchema,
  pubkey: keySchema,
  port: portSchema,
};
const sealed = { nonce: z.string(), encrypted: z.string() };

export const legacySchema = z.discriminatedUnion('code', [
  z.object({ code: z.literal('token'), token: z.string(), version: z.string() }),
  z.object({ code: z.literal('hello') }),
  z.object({ code: z.literal('ack') }),
  z.object({ code: z.literal('info'), message: z.string() }),
  z.object({
    code: z.literal('upgrade'),
    ...end,
    expected_interface: z.nullable(interfaceSchema),
    remote_pubkey: z.nullable(keySchema),
    has_psk: z.boolean(),
    psk: z.nullable(keySchema),
  }),
  z.object({ code: z.literal('upgrade_response'), ...end, nat: z.boolean(), start_time: z.int() }),
  z.object({ code: z.literal('recover'), interface: interfaceSchema, ...sealed }),
  z.object({ code: z.literal('recover_response'), ...sealed }),
  z.object({ code: z.literal('go'), nat: z.boolean() }),
]);

export const legacyErrorSchema = z.object({ error_code: z.string(), error_message: z.string() });

/** The content of `encrypted`. `port` is the receiver's present port, and `remote_port` is the sender's new one. */
export const recoverSchema = z.object({
  ...observed,
  latest_handshake: z.int(),
  port: portSchema,
  remote_interface: interfaceSchema,
  remote_port: portSchema,
});
export const recoverResponseSchema = z.object({
  ...observed,
  nat: z.boolean(),
  remote_port: portSchema,
  start_time: z.int(),
});

export type LegacyMessage = z.infer<typeof legacySchema>;
export type LegacyOf<Code extends LegacyMessage['code']> = Extract<LegacyMessage, { code: Code }>;
