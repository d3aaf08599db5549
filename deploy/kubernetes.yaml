# Set the image, the brokers and the topics, then: kubectl apply -f deploy/kubernetes.yaml
# Client settings come from an optional Secret named streamhsmm: STREAMHSMM_X_SASL_PASSWORD, ...
apiVersion: v1
kind: ConfigMap
metadata:
  name: streamhsmm
data:
  BROKERS: kafka:9092
  INPUT: observations
  NAME: regimes
---
apiVersion: v1
kind: Service
metadata:
  name: streamhsmm
  labels: {app.kubernetes.io/name: streamhsmm}
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # an unready worker is still scraped
  selector: {app.kubernetes.io/name: streamhsmm}
  ports:
    - {name: metrics, port: 9464}
---
# Workers need no disk. A StatefulSet gives each a lasting name, by which a restarted one takes
# its partitions back without moving anybody else's.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: streamhsmm-worker
spec:
  serviceName: streamhsmm
  replicas: 2
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: streamhsmm, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamhsmm, app.kubernetes.io/component: worker}
    spec:
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      containers:
        - name: worker
          image: streamhsmm:0.1.0
          args:
            - serve
            - --bootstrap-servers=$(BROKERS)
            - --input=$(INPUT)
            - --name=$(NAME)
            - --listen=0.0.0.0:9464
            - -Xgroup.instance.id=$(POD)
            - -Xsession.timeout.ms=45000
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          envFrom:
            - configMapRef: {name: streamhsmm}
            - secretRef: {name: streamhsmm, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            initialDelaySeconds: 60
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: streamhsmm-refit
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: streamhsmm, app.kubernetes.io/component: refit}
  template:
    metadata:
      labels: {app.kubernetes.io/name: streamhsmm, app.kubernetes.io/component: refit}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: refit
          image: streamhsmm:0.1.0
          args:
            - refit
            - --bootstrap-servers=$(BROKERS)
            - --input=$(INPUT)
            - --name=$(NAME)
            - --listen=0.0.0.0:9464
            - --every=3600
          envFrom:
            - configMapRef: {name: streamhsmm}
            - secretRef: {name: streamhsmm, optional: true}
          ports:
            - {name: metrics, containerPort: 9464}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext:
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
