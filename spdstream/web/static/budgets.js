// Each budget: what is planned, what was spent, and over what.
import { $, cell, fill } from "./page.js";
import { periodName, short } from "./words.js";

const TOLERANCE = 0.05;

const figure = (number, tone = "") => cell(number == null ? "" : short(number), `number ${tone}`);

function stateOf(planned, isOver) {
  if (planned && !planned.met) return cell("Cannot be met", "bad");
  if (isOver) return cell("Overspent", "bad");
  if (!planned) return cell("No policy plans for it yet", "quiet");
  return cell(planned.price > 0 ? "Fully used" : "Room to spare");
}

function row(name, planned, real) {
  const { limit } = planned ?? real;
  const isOver = real?.spent != null && real.spent > limit + TOLERANCE * Math.abs(limit);
  return [
    cell(name),
    cell(real?.per ? periodName(real.per) : real ? "decision" : ""),
    figure(limit),
    figure(planned?.use),
    figure(real?.spent, isOver ? "bad" : ""),
    figure(planned?.met ? planned.price : null),
    stateOf(planned, isOver),
  ];
}

export function showBudgets({ policy, spending = [] }) {
  const [planned, real] = [policy?.budgets ?? [], spending].map((budgets) => new Map(budgets.map((one) => [one.name, one])));
  const names = [...new Set([...planned.keys(), ...real.keys()])];
  $("#budgets").hidden = !names.length;
  fill("#budgets", names.map((name) => row(name, planned.get(name), real.get(name))));
}
