package admin

import (
	"cmp"
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/fs/audit"
	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// administerAs runs an act that only an administrator may do, and records it in the audit log.
func (s *Service) administerAs(ctx context.Context, act audit.Act, run func() (result string, err error)) error {
	if err := s.mayAdminister(ctx); err != nil {
		return err
	}
	return s.member.Files.Audit.Do(ctx, act, run)
}

// Audit returns the service that shows the audit log to administrators.
func (s *Service) Audit() controlpb.AuditServer { return auditServer{service: s} }

type auditServer struct {
	controlpb.UnimplementedAuditServer
	service *Service
}

func (a auditServer) Read(request *controlpb.AuditRequest, out controlpb.Audit_ReadServer) error {
	ctx, m := out.Context(), a.service.member
	if !CallerOf(ctx).Administers() {
		return errNotAdmin
	}
	if err := m.Inodes.Features().Require(format.FeatureAudit); err != nil {
		return err
	}
	batch, size := &controlpb.AuditBatch{}, 0
	sendIfFull := func(added int) error {
		size += added
		if size < BatchBytes {
			return nil
		}
		full := batch
		batch, size = &controlpb.AuditBatch{}, 0
		return out.Send(full)
	}
	err := m.Files.Audit.Read(ctx, func(e audit.Entry) error {
		// Hosts' clocks differ, so an entry from before that time may follow any other.
		if request.Since != nil && e.Time.Before(request.Since.AsTime()) {
			return nil
		}
		entry := encodeAuditEntry(&e)
		batch.Entries = append(batch.Entries, entry)
		return sendIfFull(proto.Size(entry))
	}, func(fault string) error {
		batch.Faults = append(batch.Faults, fault)
		return sendIfFull(len(fault))
	})
	// What could be read is shown, even if damage keeps the rest from it.
	return cmp.Or(out.Send(batch), err)
}

func encodeAuditEntry(e *audit.Entry) *controlpb.AuditEntry {
	entry := &controlpb.AuditEntry{
		Number: uint64(e.Number), Time: rpc.Timestamp(e.Time), Digest: e.Digest[:],
		Uid: e.UID, User: e.User, LoginUser: e.LoginUser, Host: e.Host,
		Act: e.Act, Outcome: e.Outcome.String(), Of: uint64(e.Of), Summary: e.Summary, Details: e.Details,
	}
	if e.LoginUID != format.NoLogin {
		entry.LoginUid = &e.LoginUID
	}
	return entry
}
