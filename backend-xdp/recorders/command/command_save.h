#pragma once

#include <stop_token>

#include "backend-xdp/recorders/command/child.h"
#include "backend-xdp/recorders/command/settings.h"

namespace beaver::backend {

// The command recorders' work for one snapshot. It blocks, so it runs on a thread of its own.
class CommandSave {
 public:
  // Arms the hold, and gives each recorder an empty work folder.
  static StatusOr<std::unique_ptr<CommandSave>> Prepare(
      const Settings& settings, Datapath& datapath, const Order& order,
      std::vector<const CommandRecorderSettings*> recorders);
  ~CommandSave();

  // Runs every cut command at once, and releases the packets when the last has exited.
  void Cut(const std::stop_token& stop);
  // Runs each collect command in turn, and sends its output, or the failure.
  void Collect(StateSender& sender, const std::stop_token& stop);

  const PacketHold::Result& held() const { return held_; }  // After Cut.
  SnapshotId sid() const { return order_.sid; }

 private:
  CommandSave(const Settings& settings, Order order,
              std::vector<const CommandRecorderSettings*> recorders)
      : settings_(settings), order_(std::move(order)), recorders_(std::move(recorders)) {}

  Status RunCuts(std::vector<std::unique_ptr<Child>>& children, const std::stop_token& stop);
  Status PollHold(const std::vector<std::unique_ptr<Child>>& children);
  Status WithAdvice(const Status& status) const;
  Status RunCollect(const CommandRecorderSettings& recorder, const ByteSink& sink,
                    const std::stop_token& stop) const;
  Path WorkFolder(const CommandRecorderSettings& recorder) const;
  std::vector<std::string> Environment(const CommandRecorderSettings& recorder) const;

  const Settings& settings_;
  const Order order_;
  const std::vector<const CommandRecorderSettings*> recorders_;
  PacketHold::Limits limits_;
  std::unique_ptr<PacketHold> hold_;
  PacketHold::Result held_;
  std::map<std::string, Status> cuts_;  // Of the recorders whose cut command has exited.
};

}  // namespace beaver::backend
