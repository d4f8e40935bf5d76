import * as z from 'zod/mini';
import { type Cidr, parseAddress, parseCidr } from './address.ts';
import { INTERFACE_FORMAT, KEY_FORMAT } from './formats.ts';

const matching = (format: RegExp): z.ZodMiniString<string> => z.string().check(z.regex(format));

export const integerSchema = (min: number, max: number): z.ZodMiniInt => z.int().check(z.gte(min), z.lte(max));

export const keySchema = matching(KEY_FORMAT);
export const interfaceSchema = matching(INTERFACE_FORMAT);
export const requestIdSchema = matching(/^[0-9a-f]{6}$/);
export const tunnelIdSchema = matching(/^[0-9a-f]{32}$/);
export const portSchema = integerSchema(1, 65535);
export const addressSchema = z.string().check(z.refine((text) => parseAddress(text) === text));
export const cidrSchema = z.custom<Cidr>((text) => typeof text === 'string' && parseCidr(text) === text);
export const endpointSchema = z.object({ address: addressSchema, port: portSchema });

/** Undefined unless the text is JSON of that shape. It gives no reason, since that could quote a secret. */
export function parseJson<T>(schema: z.ZodMiniType<T>, text: string): T | undefined {
  try {
    return schema.safeParse(JSON.parse(text)).data;
  } catch {
    return undefined;
  }
}
