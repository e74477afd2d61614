package main

import (
	"fmt"

	"github.com/scout-archive/scout/internal/admin/health"
	"github.com/scout-archive/scout/internal/sys/cli"
)

type space struct {
	Total uint64 `json:"total_bytes"`
	Free  uint64 `json:"free_bytes"`
}

func (s space) String() string {
	return fmt.Sprintf("%s free of %s, %d%% full", cli.Bytes(s.Free), cli.Bytes(s.Total), health.Space(s).Percent())
}

func (s *status) dataSpace() string {
	if s.StagingReserve == 0 {
		return s.Data.String()
	}
	return fmt.Sprintf("%s, counting %s kept for staging", s.Data, cli.Bytes(s.StagingReserve))
}
