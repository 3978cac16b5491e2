#pragma once

#include "slb/tables/table_builder.h"

namespace beaver::slb {

// Where the next packet of an open connection would go, and why. It changes nothing.
// `tables` must be the builder's latest.
v1::Trace TraceFlow(const v1::TraceRequest& request, const TableBuilder& builder,
                    const Tables& tables, FlowTables& flows, SlbTime now);

}  // namespace beaver::slb
