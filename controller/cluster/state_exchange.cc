#include "controller/cluster/state_exchange.h"

#include "beaver/v1/peer.grpc.pb.h"

namespace beaver::controller {
namespace {

constexpr Nanos kExchangeLimit = 500ms;

}  // namespace

StatusOr<v1::ControllerState> StateExchange::Read() {
  v1::ControllerState state;
  ASSIGN_OR_RETURN(const auto reserved, local_.ids.ListReserved());
  for (const auto& [group, highest] : reserved)
    (*state.mutable_reserved())[group] = highest.value();
  ASSIGN_OR_RETURN(const auto config, local_.config.LoadConfig());
  if (!config) return state;
  state.set_revision(config->revision);
  *state.mutable_config()->mutable_running() = config->running;
  state.mutable_config()->set_file_text(config->file_text);
  state.mutable_config()->mutable_earlier_revisions()->Add(config->earlier.begin(),
                                                           config->earlier.end());
  return state;
}

Status StateExchange::Keep(const v1::ControllerState& theirs) {
  for (const auto& [group, highest] : theirs.reserved()) {
    ASSIGN_OR_RETURN(const IdStore::Entry own, local_.ids.OpenGroup(group));
    if (own.reserved < SnapshotId(highest))
      RETURN_IF_ERROR(local_.ids.Reserve(own.id, SnapshotId(highest)));
  }
  if (!theirs.has_config()) return OkStatus();
  const auto& earlier = theirs.config().earlier_revisions();
  return local_.config.KeepIfLater({theirs.config().running(),
                                    theirs.config().file_text(),
                                    theirs.revision(),
                                    {earlier.begin(), earlier.end()}});
}

StatusOr<v1::ControllerState> StateExchange::Answer(const v1::ControllerState& theirs) {
  RETURN_IF_ERROR(Keep(theirs));
  ASSIGN_OR_RETURN(v1::ControllerState own, Read());
  if (own.revision() <= theirs.revision()) own.clear_config();
  return own;
}

// The configuration may be large, so it goes only once the peer has shown that it lacks it.
Status StateExchange::With(const Peers::Relay& peer) {
  ASSIGN_OR_RETURN(const v1::ControllerState own, Read());
  v1::ControllerState brief = own;
  brief.clear_config();
  v1::Peer::Stub stub(peer.channel);
  v1::ControllerState theirs;
  RETURN_IF_ERROR(peer.Finish(stub.ShareState(peer.context.get(), brief, &theirs)));
  RETURN_IF_ERROR(Keep(theirs));
  if (theirs.revision() >= own.revision()) return OkStatus();
  return peer.Finish(stub.ShareState(Peers::NewContext(4 * kExchangeLimit).get(), own, &theirs));
}

bool StateExchange::WithAll() {
  bool all = true;
  for (const Peers::Relay& peer : peers_.ToOthers(kExchangeLimit)) {
    const Status status = With(peer);
    all = all && (status.ok() || absl::IsUnimplemented(status));  // One of the first release.
  }
  return all;
}

}  // namespace beaver::controller
