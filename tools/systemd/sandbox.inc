# The key and the plaintext stay in memory.
LimitCORE=0
LimitMEMLOCK=infinity
MemorySwapMax=0
OOMScoreAdjust=-1000

# It may write to block devices, to its config's directory and to /var/lib/rollbaccine. For a disk
# image or a file matchmaker anywhere else, add a drop-in with ReadWritePaths=.
ProtectSystem=strict
ReadWritePaths=-/etc/rollbaccine -/sys/kernel/config/tsm
StateDirectory=rollbaccine
StateDirectoryMode=0700
CapabilityBoundingSet=CAP_IPC_LOCK CAP_SYS_RESOURCE
NoNewPrivileges=yes
ProtectHome=yes
PrivateTmp=yes
ProtectKernelTunables=yes
ProtectKernelModules=yes
ProtectKernelLogs=yes
ProtectControlGroups=yes
ProtectHostname=yes
RestrictAddressFamilies=AF_UNIX AF_INET AF_INET6 AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
LockPersonality=yes
MemoryDenyWriteExecute=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service
SystemCallErrorNumber=EPERM
