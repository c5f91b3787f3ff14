// Probes the phones of each answered dialog, and says when its session must end.

var rule = require("./kamailio.probe.js"), roster = require("./kamailio.roster.js"), shared = require("./kamailio.shared.js");
var get = shared.get, pv = shared.pv, OTHER = shared.OTHER;

var ACK_MS = 32000;
var GAP_MS = 10000;
var SILENCE_MS = 45000;
var STALL_MS = 10000;
var CONTROL_MARK = ".none";
var SIDES = Object.keys(OTHER);
// Probes are sent without a transaction, so the branch says what was asked, and in which round.
var BRANCH = /;branch=z9hG4bK\.probe\.([0-9a-f-]{36})\.(\d+)\.(INFO|OPTIONS)\.(round|second|trial|control)/;

// Only the timer's process uses these.
var lastTick = 0, awakeSince = 0;

// Calls `giveUp` for each call whose session must end, with whether the call itself is surely over.
function tick(giveUp) {
  // A phone that was not asked has not been silent.
  if (Date.now() - lastTick > STALL_MS) awakeSince = Date.now();
  lastTick = Date.now();
  shared.values("calls").forEach(function (call) {
    var ends = SIDES.map(function (side) { return endOf(call, side); });
    var doubted = call.room ? roster.doubtedSince(call.room) : null;
    if (call.acknowledged ? ends.some(isDead) : isLongAgo(call.answered, ACK_MS)) return giveUp(call, true);
    if (ends.some(function (it) { return it.forgotten || isSilent(it); })) return giveUp(call, false);
    if (!call.acknowledged || doubted === null && Date.now() - ends[0].asked < GAP_MS) return;
    SIDES.forEach(function (side) { beginRound(call, side, doubted); });
  });
  roster.watched();
}

// A phone that has never answered may just ignore probes.
function isDead(end) { return end.denied || end.known.responsive && isSilent(end); }
function isSilent(end) { return isLongAgo(end.heard, SILENCE_MS); }
function isLongAgo(time, span) { return Date.now() - Math.max(time, awakeSince) > span; }

function beginRound(call, side, doubted) {
  var round = Date.now();
  send(call, side, round, change(call, side, function (end) {
    if (doubted !== null && doubted >= end.asked) rule.forgetAnswers(end.known);
    end.asked = round;
    return rule.nextRound(end.known);
  }));
}

// Takes the response in hand, if it is to one of our probes of this side.
function onReply(call, side) {
  var branch = BRANCH.exec(pv("$hdr(Via)")), status = KSR.pv.get("$rs");
  if (!branch || branch[1] !== call[side].secret || status < 200) return;
  var question = { method: branch[3], purpose: branch[4] };
  // An answer may have waited in a queue, so it counts from when its round began.
  var round = Math.min(Number(branch[2]), Date.now());
  var isMarked = shared.headers("Warning").some(function (it) { return /^399 scaca /.test(it); });
  var from = isMarked ? "proxy" : rule.responder(status, call[side].route);
  var finding = change(call, side, function (end) {
    if (end.denied || end.forgotten) return "nothing";
    var found = rule.hear(end.known, question, status, from);
    if (from === "phone" && question.purpose !== "control") end.heard = Math.max(end.heard, round);
    if (found === "up") end.up = Math.max(end.up, round);
    end.denied = found === "denied";
    end.forgotten = found === "forgotten";
    return found;
  });
  if (finding.method) send(call, side, round, finding);
  if (finding !== "up" || !call.room) return;
  var end = endOf(call, side), far = endOf(call, OTHER[side]);
  roster.noteInconclusive(call.room, side, !end.known.telling);
  if (![end, far].some(function (it) { return it.denied || it.forgotten; })) roster.confirm(call.room, Math.min(end.up, far.up));
}

// If the message in hand is a control or its response, gives the tag of the dialog that it stands beside.
function controlledTag() {
  var tag = pv("$tt"), isProbe = pv("$cs") === "0" && /^(INFO|OPTIONS)$/.test(pv("$rm"));
  return isProbe && tag.slice(-CONTROL_MARK.length) === CONTROL_MARK ? tag.slice(0, -CONTROL_MARK.length) : null;
}

// The times are those of the latest round: that was begun, that the phone answered, and that showed the call up.
function endOf(call, side) {
  return get("marks", call[side].secret) || { known: rule.start(), asked: call.answered, heard: call.answered, up: 0 };
}

function change(call, side, edit) {
  return shared.locked("marks", call[side].secret, function () {
    var end = endOf(call, side), result = edit(end);
    shared.put("marks", call[side].secret, end);
    return result;
  });
}

// CSeq 0 puts no later request out of order.
function send(call, side, round, question) {
  var party = call[side], transport = /;transport=(\w+)/.exec(party.hop);
  var name = function (whose) {
    return "<" + shared.written(call[whose]) + ">;tag=" + call.dialog[whose === "caller" ? "from_tag" : "to_tag"];
  };
  var lines = [
    question.method + " " + (party.target || party.address) + " SIP/2.0",
    "Via: SIP/2.0/" + (transport ? transport[1].toUpperCase() : "UDP") + " " + party.socket +
      ";branch=" + ["z9hG4bK.probe", party.secret, round, question.method, question.purpose].join(".") + ";rport"
  ].concat(party.route.map(function (it) { return "Route: " + it; }), [
    "Max-Forwards: 70",
    "From: " + name(OTHER[side]),
    "To: " + name(side) + (question.purpose === "control" ? CONTROL_MARK : ""),
    "Call-ID: " + call.dialog.call_id,
    "CSeq: 0 " + question.method,
    "Content-Length: 0"
  ]);
  KSR.corex.send_data(party.hop, lines.join("\r\n") + "\r\n\r\n");
}

module.exports = { tick: tick, onReply: onReply, controlledTag: controlledTag };
