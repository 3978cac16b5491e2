#include "controller/runtime/site_relay.h"

#include "common/model/site.h"

namespace beaver::controller {

// A report that is passed over comes again within a second.
void SiteRelay::OnReport(SessionId session, const v1::ShardReport& report) {
  const Group* group = driver_.fleet().GroupOf(session);
  if (group == nullptr || !driver_.leads() || group->config().name() != report.group() ||
      !v1::SiteStage_IsValid(report.site().stage()))
    return;
  const v1::SiteState& own = group->config().site();
  const bool adopts = IsLater(report.site(), own);
  // A controller has stopped midway, and the primary would stay fenced for good.
  const bool abandoned = own.stage() == v1::SITE_STAGE_STANDBY && own.handover() != 0 &&
                         !claims_.IsClaimed(report.group());
  if ((!adopts && !abandoned) || !adopting_.insert(report.group()).second) return;
  adopt_(report.group(), adopts ? report.site() : WithdrawHandover(own, WallClockNow().count()),
         [this, name = report.group()] { adopting_.erase(name); });
}

uint64_t SiteRelay::Ask(SessionId session, v1::CutQuestion question) {
  question.set_id(++last_question_);
  questions_[last_question_] = {session, std::nullopt};
  const auto instruction = std::make_shared<v1::Instruction>();
  *instruction->mutable_cut() = std::move(question);
  driver_.Instruct(session, instruction);
  return last_question_;
}

void SiteRelay::OnAnswer(SessionId session, const v1::CutAnswer& answer) {
  const auto question = questions_.find(answer.id());
  if (question != questions_.end() && question->second.first == session)
    question->second.second = answer;
}

}  // namespace beaver::controller
