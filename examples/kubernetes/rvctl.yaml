# Two replicas of rvctl serve that follow a publisher into one PostgreSQL database.
# README.md says what to create first.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: rvctl
spec:
  replicas: 2
  selector:
    matchLabels: {app: rvctl}
  template:
    metadata:
      labels: {app: rvctl}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: rvctl
          image: ghcr.io/OWNER/rvctl:v1.0.0 # or wherever you pushed what the Dockerfile builds
          args:
            - serve
            - --sync=1m
            - --listen=:8081
            - --grpc-listen=:50003
            - --grpc-plaintext
            - --trustee=v0.21
            - --trust=/etc/rvctl/trust/trust.yaml
            - --admin-key=/etc/rvctl/keys/admin.pub
            - --sign-key=/etc/rvctl/keys/ear.key
            - --tls-cert=/etc/rvctl/tls/tls.crt
            - --tls-key=/etc/rvctl/tls/tls.key
          env:
            - name: RVCTL_STORE
              valueFrom:
                secretKeyRef: {name: rvctl-store, key: url}
            - {name: DOCKER_CONFIG, value: /etc/rvctl/registry}
            - {name: GOMEMLIMIT, value: 1536MiB}
          ports:
            - {name: https, containerPort: 8081}
            - {name: grpc, containerPort: 50003}
          # There is no liveness probe: a restart does not bring a database back.
          readinessProbe:
            httpGet: {path: /healthz, port: https, scheme: HTTPS}
            periodSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: trust, mountPath: /etc/rvctl/trust, readOnly: true}
            - {name: keys, mountPath: /etc/rvctl/keys, readOnly: true}
            - {name: tls, mountPath: /etc/rvctl/tls, readOnly: true}
            - {name: registry, mountPath: /etc/rvctl/registry, readOnly: true}
      volumes:
        - name: trust
          configMap: {name: rvctl-trust}
        - name: keys
          secret: {secretName: rvctl-keys, defaultMode: 0440}
        - name: tls
          secret: {secretName: rvctl-tls, defaultMode: 0440}
        - name: registry # the login, if the publisher's repository needs one
          secret:
            secretName: rvctl-registry
            optional: true
            defaultMode: 0440
            items: [{key: .dockerconfigjson, path: config.json}]
---
apiVersion: v1
kind: Service
metadata:
  name: rvctl
spec:
  selector: {app: rvctl}
  ports:
    - {name: https, port: 8081}
    - {name: grpc, port: 50003}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: rvctl
spec:
  minAvailable: 1
  selector:
    matchLabels: {app: rvctl}
---
# Reads are open, so only the pods that need a port may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: rvctl
spec:
  podSelector:
    matchLabels: {app: rvctl}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: attestation-service}
      ports:
        - port: 50003
    - from:
        - podSelector:
            matchLabels: {rvctl-client: "true"}
      ports:
        - port: 8081
