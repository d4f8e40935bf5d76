import type { Action, Task } from './events.ts';

export interface Deadline {
  readonly at: number;
  readonly why: string;
}

/** What the parts of a controller decide in response to one event: the actions for now, and when to look again. */
export class Agenda {
  readonly actions: Action[] = [];
  deadline: Deadline | undefined;

  /** `now` is on the monotonic clock, as are all times in a controller that do not say "Unix". */
  constructor(
    readonly now: number,
    readonly unixMs: number,
    private readonly running: Set<Task>,
  ) {}

  /** Whether that time has come. If not, it becomes a deadline, so no part can wait for a time without being woken. */
  isDue(at: number, why: string): boolean {
    if (at > this.now) this.wakeAt(at, why);
    return at <= this.now;
  }

  wakeAt(at: number, why: string): void {
    if (at < (this.deadline?.at ?? Number.POSITIVE_INFINITY)) this.deadline = { at, why };
  }

  /** Starts the task if it is not running and its time has come, and says whether it did. */
  start(task: Task, notBefore = this.now): boolean {
    if (this.running.has(task) || !this.isDue(notBefore, task)) return false;
    this.running.add(task);
    this.add({ type: 'start', task });
    return true;
  }

  add(action: Action): void {
    this.actions.push(action);
  }
}
