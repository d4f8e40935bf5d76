import { toWirescaleError } from '../../common/errors.ts';

/** One result of a check. It contains no key, no public address and no value from a file, so it is safe to publish. */
export interface Finding {
  readonly check: string;
  readonly status: 'ok' | 'warning' | 'failure';
  readonly detail: string;
  readonly fix: string | null;
}

export const ok = (check: string, detail: string): Finding => ({ check, status: 'ok', detail, fix: null });
export const warning = findingWith('warning');
export const failure = findingWith('failure');

function findingWith(status: Finding['status']): (check: string, detail: string, fix: string) => Finding {
  return (check, detail, fix) => ({ check, status, detail, fix });
}

export function findingFrom(check: string, error: unknown, make = failure): Finding {
  const { message, hint } = toWirescaleError(error);
  return make(check, message, hint);
}

/** A check that throws has found a failure. */
export function examine(check: string, look: (check: string) => Promise<Finding | Finding[]>): Promise<Finding[]> {
  return look(check).then(
    (found) => [found].flat(),
    (error: unknown) => [findingFrom(check, error)],
  );
}
