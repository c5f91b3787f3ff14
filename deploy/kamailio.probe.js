// What to ask a phone, and what its answers show of a call. It is the rule of src/proxy/agent/probe.rs.
//
// No status means the same from every phone. So beside the probe, each is sent a control: the same
// request for a dialog that never was. A method tells if the two answers differ.

var METHODS = ["INFO", "OPTIONS"];
var NO_DIALOG = 481;
var OUT_OF_ORDER = 500;
// Nothing repeats a lost datagram, so a control is sent in several rounds before we do without it.
var CONTROL_TRIES = 3;
// These may come from a proxy on the way that cannot reach the phone.
var DOUBTFUL = [401, 403, 404, 407, 408, 410, 430, 477, 478, 479, 480, 482, 483, 502, 503, 504, 604];

// What is known of how one phone answers. `telling` is the method that tells, with the status by
// which it says that the call is unknown. `responsive` is that the latest answer was surely its own.
function start() {
  return { INFO: { controls: 0 }, OPTIONS: { controls: 0 }, turn: "INFO", telling: null, responsive: false };
}

// Until a method is known to tell, the two take turns.
function nextRound(known) {
  var method = known.telling ? known.telling.method : known.turn;
  known.turn = other(method);
  return { method: method, purpose: "round" };
}

// Who made a response that bears no scaca proxy's mark, and came by this route.
function responder(status, route) {
  var relayed = route.some(function (it) { return !/;scaca=/.test(it); });
  return relayed && DOUBTFUL.indexOf(status) >= 0 ? "doubtful" : "phone";
}

// Takes a final response from the "phone", a "proxy" or a "doubtful" one of the two. Gives the next
// question, or "up", "denied" (the phone has no such call), "forgotten" (it answers as it does for
// no call, or a proxy on the way has lost the call) or "nothing".
function hear(known, question, status, from) {
  var trial = known[question.method], telling = known.telling;
  if (question.purpose === "control") {
    if (from === "phone") trial.control = status;
    else trial.controls = CONTROL_TRIES;
  } else if (status === NO_DIALOG) {
    return from === "proxy" ? "forgotten" : "denied";
  } else if (from === "phone") {
    if (telling && telling.method === question.method && telling.status === status) return "forgotten";
    trial.answer = status;
    known.responsive = true;
  } else if (question.purpose === "trial") {
    if (from === "doubtful") trial.answer = status;
  } else {
    known.responsive = false;
    if (from === "proxy" || question.purpose === "second") return "nothing";
    trial.answer = status;
    return { method: other(question.method), purpose: "second" };
  }
  return conclude(known);
}

// Answers from before a stall show nothing of the call now.
function forgetAnswers(known) {
  METHODS.forEach(function (method) {
    delete known[method].answer;
    delete known[method].tried;
  });
}

// Asks the first thing that is still unknown. What gets no answer is passed over the next time.
function conclude(known) {
  for (var at = 0; at < METHODS.length && !known.telling; at++) {
    var method = METHODS[at], trial = known[method];
    if (!trial.answer && !trial.tried) {
      trial.tried = true;
      return { method: method, purpose: "trial" };
    }
    if (trial.answer && !trial.control && trial.controls < CONTROL_TRIES) {
      trial.controls++;
      return { method: method, purpose: "control" };
    }
    if (trial.answer && trial.control === NO_DIALOG) known.telling = { method: method, status: NO_DIALOG };
  }
  METHODS.forEach(function (method) {
    var answer = known[method].answer, control = known[method].control;
    // A control that is out of order was taken for a request of the real dialog.
    if (known.telling || !answer || !control || control === answer || control === OUT_OF_ORDER) return;
    known.telling = { method: method, status: control };
  });
  return "up";
}

function other(method) { return method === "INFO" ? "OPTIONS" : "INFO"; }

module.exports = { start: start, nextRound: nextRound, responder: responder, hear: hear, forgetAnswers: forgetAnswers };
