#include "controller/runtime/trace_relay.h"

namespace beaver::controller {

std::vector<std::string> TraceRelay::Ask(const v1::TraceRequest& flow,
                                         const std::shared_ptr<Sink>& on_answer) {
  std::erase_if(traces_, [](const auto& entry) { return entry.second.expired(); });
  traces_[++last_trace_] = on_answer;
  const auto instruction = std::make_shared<v1::Instruction>();
  instruction->mutable_trace()->set_id(last_trace_);
  *instruction->mutable_trace()->mutable_flow() = flow;
  std::vector<std::string> names;
  for (const auto& [name, session] : driver_.fleet().slbs()) {
    names.push_back(name);
    driver_.Instruct(session, instruction);
  }
  return names;
}

void TraceRelay::OnAnswer(SessionId session, v1::TraceAnswer answer) {
  const auto waiting = traces_.find(answer.id());
  const auto sink = waiting == traces_.end() ? nullptr : waiting->second.lock();
  for (const auto& [name, slb] : driver_.fleet().slbs()) {
    if (!sink || slb != session) continue;
    answer.mutable_trace()->set_slb(name);
    (*sink)(answer.trace());
  }
}

}  // namespace beaver::controller
