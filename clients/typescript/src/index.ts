export type { Arm } from "./arms.js";
export { type Options, PolicyClient, Unauthorized } from "./client.js";
export type { Decided, Question } from "./decider.js";
export type { Id, Outcome, Time } from "./records.js";
export { Refused } from "./refused.js";
export type { Action } from "./terms.js";
export type { Unknown } from "./unknown.js";
