#include "backend-xdp/hold/queue_rule.h"

#include <libnftnl/chain.h>
#include <libnftnl/expr.h>
#include <libnftnl/rule.h>
#include <libnftnl/table.h>
#include <netinet/in.h>
// The kernel's headers must follow the C library's.
#include <linux/netfilter.h>
#include <linux/netfilter/nf_tables.h>
#include <linux/netfilter/xt_NFQUEUE.h>
#include <linux/netfilter/xt_bpf.h>
#include <linux/netlink.h>

#include <array>
#include <cstring>
#include <memory>
#include <vector>

namespace beaver::backend {
namespace {

constexpr const char* kChainName = "hold";
constexpr int32_t kAheadOfEverything = -1000;  // Defragmentation is at -400, conntrack at -200.

// One nftables transaction.
class NftBatch {
 public:
  NftBatch() { Advance(nftnl_batch_begin(next(), 0)); }

  template <typename Object>
  void Add(uint16_t family, uint16_t type, uint16_t flags, Object* object,
           void (*build)(nlmsghdr*, Object*)) {
    nlmsghdr* message =
        nftnl_nlmsg_build_hdr(next(), type, family, flags | NLM_F_CREATE | NLM_F_ACK, ++requests_);
    build(message, object);
    Advance(message);
  }

  Status Commit(const UniqueFd& socket) {
    Advance(nftnl_batch_end(next(), requests_ + 1));
    return ExchangeNetlink(socket, buffer_.data(), size_, requests_,
                           "cannot add the nftables rule, which needs the kernel modules "
                           "nft_compat, xt_bpf and xt_NFQUEUE");
  }

 private:
  char* next() { return &buffer_[size_]; }
  void Advance(const nlmsghdr* message) { size_ += NLMSG_ALIGN(message->nlmsg_len); }

  std::vector<char> buffer_ = std::vector<char>(8192);
  size_t size_ = 0;
  int requests_ = 0;
};

// An iptables match or target. libnftnl numbers their attributes alike, and frees the data itself.
template <typename Info>
nftnl_expr* XtablesExpression(const char* kind, const char* name, uint32_t revision,
                              const Info& info) {
  const size_t size = (sizeof info + 7) / 8 * 8;
  nftnl_expr* expression = nftnl_expr_alloc(kind);
  nftnl_expr_set_str(expression, NFTNL_EXPR_MT_NAME, name);
  nftnl_expr_set_u32(expression, NFTNL_EXPR_MT_REV, revision);
  nftnl_expr_set(expression, NFTNL_EXPR_MT_INFO,
                 std::memcpy(std::calloc(1, size), &info, sizeof info), size);
  return expression;
}

void AddTable(NftBatch& batch, const char* table_name, uint16_t family, bool hooked) {
  const std::unique_ptr<nftnl_table, decltype(&nftnl_table_free)> table(nftnl_table_alloc(),
                                                                        nftnl_table_free);
  nftnl_table_set_str(table.get(), NFTNL_TABLE_NAME, table_name);
  nftnl_table_set_u32(table.get(), NFTNL_TABLE_FLAGS, NFT_TABLE_F_OWNER);
  batch.Add<const nftnl_table>(family, NFT_MSG_NEWTABLE, NLM_F_EXCL, table.get(),
                               nftnl_table_nlmsg_build_payload);

  const std::unique_ptr<nftnl_chain, decltype(&nftnl_chain_free)> chain(nftnl_chain_alloc(),
                                                                        nftnl_chain_free);
  nftnl_chain_set_str(chain.get(), NFTNL_CHAIN_TABLE, table_name);
  nftnl_chain_set_str(chain.get(), NFTNL_CHAIN_NAME, kChainName);
  if (hooked) {
    nftnl_chain_set_u32(chain.get(), NFTNL_CHAIN_HOOKNUM, NF_INET_PRE_ROUTING);
    nftnl_chain_set_s32(chain.get(), NFTNL_CHAIN_PRIO, kAheadOfEverything);
  }
  batch.Add<const nftnl_chain>(family, NFT_MSG_NEWCHAIN, 0, chain.get(),
                               nftnl_chain_nlmsg_build_payload);
}

void AddRule(NftBatch& batch, const char* table_name, uint16_t family, int program,
             uint16_t queue) {
  const std::unique_ptr<nftnl_rule, decltype(&nftnl_rule_free)> rule(nftnl_rule_alloc(),
                                                                     nftnl_rule_free);
  nftnl_rule_set_str(rule.get(), NFTNL_RULE_TABLE, table_name);
  nftnl_rule_set_str(rule.get(), NFTNL_RULE_CHAIN, kChainName);
  for (nftnl_expr* step :
       {XtablesExpression("match", "bpf", 1,
                          xt_bpf_info_v1{.mode = XT_BPF_MODE_FD_ELF, .fd = program}),
        XtablesExpression("target", "NFQUEUE", 3, xt_NFQ_info_v3{queue, 1, NFQ_FLAG_BYPASS})}) {
    nftnl_rule_add_expr(rule.get(), step);
  }
  batch.Add(family, NFT_MSG_NEWRULE, NLM_F_APPEND, rule.get(), nftnl_rule_nlmsg_build_payload);
}

// A table for each family: for an `inet` table, the kernel does not load xt_bpf and xt_NFQUEUE.
StatusOr<UniqueFd> AddTables(int program, uint16_t queue, const char* table, bool hooked) {
  NftBatch batch;
  for (const uint16_t family : {NFPROTO_IPV4, NFPROTO_IPV6}) {
    AddTable(batch, table, family, hooked);
    AddRule(batch, table, family, program, queue);
  }
  UniqueFd socket(::socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, NETLINK_NETFILTER));
  RETURN_IF_ERROR(batch.Commit(socket));
  return socket;
}

}  // namespace

StatusOr<UniqueFd> AddQueueRule(int program, uint16_t queue, const char* table) {
  return AddTables(program, queue, table, true);
}

// Removing a hook would drop what waits in other programs' queues.
Status TryQueueRule(int program, uint16_t queue) {
  return AddTables(program, queue, "beaver", false).status();
}

// The kernel handles a request within the send, so its answers are there without waiting.
Status ExchangeNetlink(const UniqueFd& socket, const void* requests, size_t size, int answers,
                       std::string_view what) {
  if (send(socket.get(), requests, size, 0) < 0) return ErrnoError("{}", what);
  for (; answers > 0; --answers) {
    struct {
      nlmsghdr header;
      nlmsgerr body;
    } answer{};
    if (recv(socket.get(), &answer, sizeof answer, MSG_DONTWAIT) < 0) return ErrnoError("{}", what);
    if (answer.header.nlmsg_type == NLMSG_ERROR && answer.body.error != 0) {
      return SystemError(-answer.body.error, what);
    }
  }
  return OkStatus();
}

}  // namespace beaver::backend
