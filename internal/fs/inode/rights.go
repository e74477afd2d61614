package inode

import (
	"fmt"
	"syscall"

	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Purpose is the kind of use that a call is. It picks which permissions of a namespace apply.
type Purpose uint8

// The purposes. The zero Purpose is none of them, and is allowed nothing.
const (
	// Interactive is use through a mount, or by a command that stands in for a tool on the mount.
	Interactive Purpose = iota + 1
	// Batch is use by a program that has joined the volume, or that scoutd runs.
	Batch
	// Maintenance is the volume's own work, such as archiving. Quotas bind it, but no namespace's permissions do.
	Maintenance
)

// Allows reports whether a namespace gives the purpose all of some rights.
func (p Purpose) Allows(ns *format.Namespace, want format.Permissions) bool {
	switch p {
	case Interactive:
		return ns.Interactive&want == want
	case Batch:
		return ns.Batch&want == want
	}
	return p == Maintenance
}

// An Actor is for whom an operation runs, and to what end. The zero Actor is allowed nothing.
type Actor struct {
	Caller
	Purpose Purpose
	// FromKernel is set if the call comes from this node's kernel. That has checked
	// modes and ACLs already, and keeps its own caches in step with the reply.
	FromKernel bool
}

// ChecksModes reports whether modes and ACLs are still to be checked for the actor.
func (a Actor) ChecksModes() bool { return !a.FromKernel && !a.Unrestricted() }

// ErrNoActor refuses a call that does not say for whom it runs, which is a bug in the caller.
var ErrNoActor = fmt.Errorf("the call has no session: %w", syscall.EACCES)

// Check returns ErrNoActor unless the actor has one of the purposes.
func (a Actor) Check() error {
	if a.Purpose < Interactive || a.Purpose > Maintenance {
		return ErrNoActor
	}
	return nil
}

// Permit returns EPERM if the inode's flags forbid using some of want, and
// EACCES unless its namespace gives the operation all of it.
func (o Op) Permit(in *Inode, want format.Permissions) error {
	if err := in.CheckProtection(want); err != nil {
		return err
	}
	return o.PermitInNamespace(in, want&^OnlyAdding)
}

// PermitInNamespace returns EACCES unless the inode's namespace gives the actor all of want.
func (o Op) PermitInNamespace(in *Inode, want format.Permissions) error {
	actor := &o.state.actor
	if err := actor.Check(); err != nil || in.Namespace == 0 || want == 0 {
		return err
	}
	l, err := o.Limits()
	if err != nil || l.AllowsAll(want) {
		return err
	}
	if ns := l.NamespaceByID[in.Namespace]; ns != nil && !actor.Purpose.Allows(ns, want) {
		return syscall.EACCES
	}
	return nil
}

// PermitStat is Permit for reading an inode's own metadata. A namespace's
// folder is always in view, so that the directory above it can be listed.
// Attributes must be taken first, or their epoch could be later than the limits.
func (o Op) PermitStat(in *Inode) error {
	if in.Flags&format.FlagNamespaceRoot != 0 {
		return nil
	}
	return o.Permit(in, format.ReadMeta)
}

// LoadToInspect locks an inode whose metadata is to be read.
func (o Op) LoadToInspect(ino format.Ino) (*Inode, error) {
	in, err := o.Load(ino, lock.Read)
	if err != nil {
		return nil, err
	}
	return in, o.PermitStat(in)
}

// An immutable inode refuses every change, and an append-only one every change but
// additions. That binds root and every purpose. Archiving, release, staging and
// pinning go on, since they ask for no right to change the inode.

const (
	// rightsToRead is the rights that change nothing.
	rightsToRead = format.ReadMeta | format.ReadData
	// OnlyAdding, among the rights passed to Permit, says that the change takes nothing
	// away and alters nothing that is there. It is no right, and is never stored.
	OnlyAdding format.Permissions = 1 << 7
)

// CheckProtection returns EPERM, or a RetainedError, if the inode's flags or its retention forbid using these rights.
func (in *Inode) CheckProtection(want format.Permissions) error {
	switch {
	case want&^rightsToRead == 0:
	case in.Retention.Frozen():
		return RetainedError{in.Retention}
	case in.Flags&format.FlagImmutable != 0, in.Flags&format.FlagAppend != 0 && want&OnlyAdding == 0:
		return syscall.EPERM
	}
	return nil
}
