import { WirescaleError } from '../common/errors.ts';

export function requireRoot(action: string): void {
  if (process.geteuid?.() === 0) return;
  throw new WirescaleError('permission-denied', `Only root may ${action}.`, { hint: 'Run this with sudo.' });
}
