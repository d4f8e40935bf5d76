import { now } from './async.ts';
import { Backoff } from './backoff.ts';
import { REMINDERS } from './durations.ts';
import type { Log } from './report.ts';

const MESSAGES_REMEMBERED = 256;

/** A log in which the messages that fail the test are demoted to debug. */
export function filtered(log: Log, mayWrite: (message: string) => boolean): Log {
  const at =
    (level: 'info' | 'warn' | 'error'): Log['info'] =>
    (message, fields) =>
      log[mayWrite(message) ? level : 'debug'](message, fields);
  return {
    debug: log.debug,
    info: at('info'),
    warn: at('warn'),
    error: at('error'),
    child: (fields) => filtered(log.child(fields), mayWrite),
  };
}

/** Gives a test that a message passes when it is new, and then only as an ever rarer reminder. Its numbers do not count. */
export function createRepeatFilter(): (message: string) => boolean {
  const reminders = new Map<string, Backoff>();
  return (message) => {
    const key = message.replace(/\b\d+\b/g, '');
    const reminder = reminders.get(key) ?? new Backoff(REMINDERS);
    if (now() < reminder.readyAt) return false;
    if (reminders.size >= MESSAGES_REMEMBERED) reminders.clear();
    reminder.fail(now());
    reminders.set(key, reminder);
    return true;
  };
}
