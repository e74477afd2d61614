package inode

import "github.com/scout-archive/scout/internal/volume/format"

// updateCharge accounts for a change to an inode.
func (o Op) updateCharge(was, is format.Charge) {
	if was == is {
		return
	}
	for i, a := range is.Accounts {
		if a != 0 {
			o.Quota.Add(a, is.Usage)
		}
		if a := was.Accounts[i]; a != 0 {
			o.Quota.Add(a, format.Usage{}.Minus(was.Usage))
		}
	}
}

// enforceQuotas ends every operation. It returns EDQUOT if an account has grown past its limit.
func (o Op) enforceQuotas() (err error) {
	var l *Limits
	for {
		a, growth := o.Quota.Unapproved()
		if a == 0 {
			return nil
		}
		if l == nil {
			l, err = o.Limits()
			if err != nil {
				return err
			}
		}
		if err := o.ReserveQuota(a, growth, l.Of(a)); err != nil {
			return err
		}
	}
}

// Checkpoint is that of the Tx, within the limits.
func (o Op) Checkpoint() error {
	if err := o.enforceQuotas(); err != nil {
		return err
	}
	return o.Tx.Checkpoint()
}

// ReserveBytes returns EDQUOT unless a file may take that much more.
func (o Op) ReserveBytes(in *Inode, bytes uint64) error {
	return in.Reserve(o, format.Usage{Bytes: int64(min(bytes, format.MaxFileSize))})
}

// Reserve returns EDQUOT unless each account of the inode may grow by that much.
func (in *Inode) Reserve(o Op, growth format.Usage) error {
	l, err := o.Limits()
	for _, a := range in.Charge(in.Ino).Accounts {
		if err == nil && a != 0 {
			err = o.ReserveQuota(a, growth, l.Of(a))
		}
	}
	return err
}
