// Virtual time. vitest's fake timers search all timers at each step, which would be a third of the simulation's cost.
import { setImmediate as realTurn } from 'node:timers';
import { afterEach, beforeEach, vi } from 'vitest';

interface Timer {
  at: number;
  action: () => void;
}

const EPOCH = Date.UTC(2030, 0, 1);
/** The latest first. */
let timers: Timer[] = [];
let elapsedMs = 0;
let suspendedMs = 0;

function schedule(timer: Timer, ms: number) {
  timer.at = elapsedMs + Math.max(1, Math.floor(ms) || 0);
  timers.splice(timers.findLastIndex(({ at }) => at > timer.at) + 1, 0, timer);
}

function setTimer(action: () => void, ms = 0, repeats = false) {
  const timer = { at: 0, unref: () => timer, action };
  if (repeats) {
    timer.action = () => {
      schedule(timer, ms);
      action();
    };
  }
  schedule(timer, ms);
  return timer;
}

function clearTimer(timer: Timer | undefined) {
  const index = timers.lastIndexOf(timer);
  if (index >= 0) timers.splice(index, 1);
}

export function useVirtualTime() {
  const real = { date: Date.now, performance: performance.now, random: Math.random };
  beforeEach(() => {
    timers = [];
    elapsedMs = suspendedMs = 0;
    for (const name of ['setTimeout', 'setImmediate']) vi.stubGlobal(name, setTimer);
    for (const name of ['clearTimeout', 'clearInterval']) vi.stubGlobal(name, clearTimer);
    vi.stubGlobal('setInterval', (action, ms) => setTimer(action, ms, true));
    Date.now = () => EPOCH + elapsedMs + suspendedMs;
    performance.now = () => elapsedMs;
  });
  afterEach(() => {
    Date.now = real.date;
    performance.now = real.performance;
    Math.random = real.random;
    vi.unstubAllGlobals();
    vi.restoreAllMocks();
  });
}

/** The machine sleeps, so the wall clock runs on and the monotonic one does not. */
export function suspend(seconds: number) {
  suspendedMs += seconds * 1000;
}

/** Fires the timers in order, and lets the promises settle after each. */
function runUntil(isOver: () => boolean) {
  return new Promise<void>((resolve, reject) => {
    function fireNext() {
      if (isOver()) return resolve();
      const timer = timers.pop();
      elapsedMs = timer.at;
      try {
        timer.action();
        realTurn(fireNext);
      } catch (error) {
        reject(error);
      }
    }
    realTurn(fireNext);
  });
}

export const pause = (ms: number) => new Promise((resolve) => setTimeout(resolve, ms));

/** Lets time pass until the promise settles, and fails if that takes longer than the limit. */
export async function finish<T>(promise: Promise<T>, withinSeconds = 600) {
  let outcome: 'settled' | 'late';
  const end = (how: typeof outcome) => () => {
    outcome ??= how;
  };
  const limit = setTimeout(end('late'), withinSeconds * 1000 + 1);
  promise.then(end('settled'), end('settled'));
  await runUntil(() => outcome !== undefined);
  clearTimeout(limit);
  if (outcome === 'late') throw new Error(`Still waiting after ${withinSeconds} s`);
  return promise;
}

export const pass = (seconds: number) => finish(pause(seconds * 1000), seconds + 1);

/** Lets time pass until the test is true, and gives the seconds that took. */
export async function secondsUntil(test: () => unknown, withinSeconds = 600) {
  const began = elapsedMs;
  const polling = async () => {
    while (!test()) await pause(50);
  };
  await finish(polling(), withinSeconds);
  return (elapsedMs - began) / 1000;
}
